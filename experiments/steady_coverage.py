"""How often 95% intervals for the M/M/1 queue cover, and how often runs are flagged."""

from functools import partial

import jaxvr as vr
from experiments.coverage import report

TRIALS = 1000


def main():
    print(f"{'':52}{'covers':>14}{'flagged':>10}")
    for load in (0.8, 0.9):
        queue = vr.models.Queue(mean_service=load)
        for replications, steps, start in (
            (20, 10_000, 0.0),
            (20, 10_000, 100.0),
            (1024, 2000, 0.0),
            (1, 200_000, 0.0),
        ):
            run = partial(vr.replicate, step=queue, init=start, steps=steps, replications=replications)
            report(f"load {load}, {replications} × {steps:,} from {start:.0f}", run, queue.mean_wait(), TRIALS)

    queue = vr.models.Queue()
    for replications, steps in ((1, 100_000), (1, 5000), (5, 20_000)):

        def from_data(key, replications=replications, steps=steps):
            return vr.steady_state(vr.trajectories(key, queue, 0.0, steps=steps, replications=replications))

        report(f"steady_state, load 0.8, {replications} × {steps:,}", from_data, 3.2, TRIALS)
    timed = partial(vr.replicate_timed, step=queue.event, init=0, dim=2, horizon=5000, warmup=500, replications=20)
    report("replicate_timed, load 0.8, 20 × 5,000 time units", timed, 4.0, TRIALS)

    print("Runs that should be flagged")
    for load, replications, steps, start in (
        (0.9, 1024, 1000, 100.0),
        (1.1, 20, 10_000, 0.0),
        (1.1, 3, 10_000, 0.0),
        (1.1, 1, 10_000, 0.0),
    ):
        queue = vr.models.Queue(mean_service=load)
        run = partial(vr.replicate, step=queue, init=start, steps=steps, replications=replications)
        report(f"load {load}, {replications} × {steps:,} from {start:.0f}", run, queue.mean_wait(), 200)


if __name__ == "__main__":
    main()
