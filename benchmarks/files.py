"""The command line: its start, and reading a clean table."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import race
from jaxvr.cli import tables


def main():
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: str(Path(folder, f"{rows}.csv")) for rows in (400, 10**6)}
        for rows, path in paths.items():
            table = np.column_stack([np.arange(rows), np.random.default_rng(0).normal(size=rows)])
            np.savetxt(path, table, fmt="%d,%.6f", header="step,x", comments="")
        commands = {"import": ["-c", "import jaxvr"], "steady": ["-m", "jaxvr", "steady", paths[400]]}
        run = partial(subprocess.run, check=True, capture_output=True)
        timings = race({name: partial(run, [sys.executable, *words]) for name, words in commands.items()}, rounds=2)
        imported, steady = (timing.seconds for timing in timings.values())
        print(f"  jaxvr steady on 400 rows: {steady:.2f} s, {steady / imported:.2f} × importing jaxvr")
        longer = str(Path(folder, "longer.csv"))
        Path(longer).write_text("step,x\n" + Path(paths[10**6]).read_text().partition("\n")[2] * 10)
        readers = {
            "loadtxt": partial(np.loadtxt, paths[10**6], delimiter=",", skiprows=1),
            "jaxvr": partial(tables.read, paths[10**6], ["x"]),
            "longer": partial(tables.read, longer, ["x"]),
        }
        theirs, ours, tenfold = (timing.seconds for timing in race(readers, rounds=2).values())
        print(f"  10⁶ rows: {theirs / ours:.2f} × numpy.loadtxt's speed; 10⁷ take {tenfold / ours:.1f} × as long")
