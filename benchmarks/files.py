"""Data in hand: the first result of a fresh process, and reading a clean table."""

import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import race
from jaxvr.cli.readers.files import read_table
from jaxvr.cli.readers.table import ReadRequest

FIRST = "import jaxvr, numpy; print(jaxvr.{}(numpy.random.default_rng(0).normal(size=400)))"


def peak_bytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: str(Path(folder, f"{rows}.csv")) for rows in (400, 10**6)}
        for rows, path in paths.items():
            table = np.column_stack([np.arange(rows), np.random.default_rng(0).normal(size=rows)])
            np.savetxt(path, table, fmt="%d,%.6f", header="step,x", comments="")
        commands = {"import": ["-c", "import jaxvr"], "jaxvr steady": ["-m", "jaxvr", "steady", paths[400]]}
        commands |= {name: ["-c", FIRST.format(name)] for name in ("steady_state", "summarize")}
        run = partial(subprocess.run, check=True, capture_output=True)
        timings = race({name: partial(run, [sys.executable, *words]) for name, words in commands.items()}, rounds=2)
        imported = timings.pop("import").seconds
        for name, (_, seconds, _) in timings.items():
            print(f"  {name} on 400 rows: {seconds:.2f} s, {seconds / imported:.2f} × importing jaxvr")
        longer = str(Path(folder, "longer.csv"))
        Path(longer).write_text("step,x\n" + Path(paths[10**6]).read_text().partition("\n")[2] * 10)
        readers = {
            "loadtxt": partial(np.loadtxt, paths[10**6], delimiter=",", skiprows=1),
            "jaxvr": partial(read_table, paths[10**6], ReadRequest(["x"])),
            "longer": partial(read_table, longer, ReadRequest(["x"])),
        }
        theirs, ours, tenfold = (timing.seconds for timing in race(readers, rounds=2).values())
        print(f"  10⁶ rows: {theirs / ours:.2f} × numpy.loadtxt's speed; 10⁷ take {tenfold / ours:.1f} × as long")
        short, long = (peak_bytes(readers[name]) / 1e6 for name in ("jaxvr", "longer"))
        print(f"  The reader's peak memory: {short:,.0f} MB for 10⁶ rows, and {long:,.0f} MB for 10⁷")
