"""Derivatives through jumps against central differences of 2% on common numbers, at equal time."""

import jax

import jaxvr as vr
from benchmarks.timing import race
from experiments.jumps import MODELS

MORE = 8  # the differences take so many times the points, so that they too run for a while


def main():
    key = jax.random.key(0)
    print(f"{'':12}{'error at 2^20':>15}{'time a point':>14}{'error at equal time':>21}{'their bias':>12}")
    for name, (model, dim, theta, truth) in MODELS.items():

        def difference(u, x, model=model):
            return (model(u, 1.02 * x) - model(u, 0.98 * x)) / (0.04 * x)

        n = 2**26 if name == "kink" else 2**22  # so that the time to trace a call does not count
        options = {"dim": dim, "args": (theta,)}
        runs = {
            "ours": lambda model=model, options=options, n=n: vr.gradient(key, model, n=n, **options),
            "theirs": lambda model=difference, options=options, n=n: vr.estimate(key, model, n=MORE * n, **options),
        }
        ours, theirs = race(runs, rounds=2).values()
        if abs(ours.result.mean - truth) > 5 * ours.result.stderr:
            raise SystemExit(f"{name} gives {ours.result}, against {truth}")
        ratio = ours.result.stderr / theirs.result.stderr * (ours.seconds / theirs.seconds) ** 0.5
        error, bias = ours.result.stderr * (n / 2**20) ** 0.5 / abs(truth), theirs.result.mean / truth - 1
        print(
            f"{name:12}{error:15.2%}{MORE * ours.seconds / theirs.seconds:14.1f}{ratio:21.2f}{bias:12.2%}", flush=True
        )
