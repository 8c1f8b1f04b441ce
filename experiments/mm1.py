"""The M/M/1 queue at load 0.9: the transient, its deletion, the budget, and too many replications."""

from pathlib import Path

import jax

import jaxvr as vr

key, queue = jax.random.key(5), vr.models.Queue(mean_service=0.9)
truth = queue.mean_wait()
pilot = vr.trajectories(key, queue, 0.0, steps=4000, replications=1000)
auto = vr.replicate(key, queue, 0.0, steps=4000, replications=1000)
print(f"Truth {truth:.1f}; MSER-5 deletes {vr.mser(pilot)}")
print("No deletion:", vr.replicate(key, queue, 0.0, steps=4000, replications=1000, warmup=0))
print("Automatic:", auto)

transient = vr.Transient.fit(pilot)
print("\nFitted κ, β, σ², ρ:", *(f"{x:.4f}" for x in transient))
print("Best use of 10⁶ steps:", transient.plan(1e6))
print("With at least 10 replications:", transient.plan(1e6, min_replications=10))

print("\n2,000 steps with a fixed warm-up of 100, 200 trials")
for replications in (4, 64, 1024, 4096):

    def trial(k, replications=replications):
        est = vr.replicate(k, queue, 0.0, steps=2000, replications=replications, warmup=100)
        low, high = est.interval()
        return (low <= truth) & (truth <= high), ~est.ok

    covers, flagged = jax.lax.map(trial, jax.random.split(key, 200))
    print(f"{replications:5} replications: {covers.mean():4.0%} cover, {flagged.mean():4.0%} flagged")

Path("build").mkdir(exist_ok=True)
vr.plot.welch(pilot, [0, 30, 200], warmup=auto.warmup, label="wait").figure.savefig("build/mm1-welch.png", dpi=130)
vr.plot.mse(transient, 1_000_000).figure.savefig("build/mm1-mse.png", dpi=130)
