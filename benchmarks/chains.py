"""Learned controls for long runs: the gain at equal steps, and at equal time. The pilot has 2^20 steps."""

import jax

import jaxvr as vr
from benchmarks.timing import check_agreement, once, race
from experiments.chains import CHAINS, run

STEPS, REPLICATIONS = 2**17, 1024


def main():
    pilot, key = jax.random.split(jax.random.key(0))
    print(f"{'':22}{'pilot, s':>10}{'evaluations a step':>20}{'equal steps':>13}{'time a step':>13}{'equal time':>12}")
    for name, (step, init, dim, _) in CHAINS.items():
        found, seconds = once(
            lambda step=step, init=init, dim=dim: vr.martingale_controls(pilot, step, init, n=2**20, dim=dim)
        )
        steps = {"learned": found.step, "plain": step}
        timings = race(
            {label: lambda x=x, name=name: run(name, key, x, STEPS, REPLICATIONS) for label, x in steps.items()}, 2
        )
        check_agreement(timings)
        learned, plain = timings.values()
        gain, slower = (plain.result.stderr / learned.result.stderr) ** 2, learned.seconds / plain.seconds
        evaluations = next((x.evaluations for x in found._trials if x.step is found.step), 1)
        print(f"{name:22}{seconds:10.1f}{evaluations:20}{gain:13,.1f}{slower:13.1f}{gain / slower:12,.1f}", flush=True)
