import jax
import numpy as np
import pytest
from scipy import signal

import jaxvr as vr
from tests.support import assert_flagged

STEPS = 4000
NOISE = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=(16, STEPS + 100)))[:, 100:]
RUNS = NOISE + 2 * np.exp(-np.arange(STEPS) / 200)


def cut_short(runs, number, steps):
    return [run[:steps] if j == number else run for j, run in enumerate(runs)]


@pytest.mark.parametrize("kind", ["plain", "times", "weights", "controls"])
def test_a_run_that_died_early_is_named_and_changes_nothing(kind):
    extras = {"times": np.cumsum(1 + NOISE**2, 1), "weights": 1 + NOISE**2, "controls": np.roll(NOISE, 1, 0)}

    def run(choose):
        options = {kind: choose(extras[kind])} if kind in extras else {}
        return vr.steady_state(choose(RUNS), means=0 if kind == "controls" else None, **options)

    est = run(lambda runs: cut_short(runs, 5, 100))
    without = run(lambda runs: np.delete(runs, 5, 0))
    assert (est.mean, est.stderr, est.warmup, est.n) == (without.mean, without.stderr, without.warmup, without.n)
    assert est.warmup > 400  # twice the time constant; the short run would allow 50
    assert_flagged(est, "run 5 ")
    assert len(est.warnings) == 1


def test_a_short_run_that_gets_past_the_warmup_counts():
    runs = cut_short(RUNS, 0, 2600)
    est = vr.steady_state(runs)
    assert est.ok and est.groups == 16
    assert est.warmup >= vr.steady_state(runs[1:]).warmup
    assert est.mean == pytest.approx(np.mean([run[est.warmup :].mean() for run in runs]), abs=1e-12)


def test_a_given_warmup_leaves_out_only_the_runs_that_it_uses_up():
    runs = cut_short(cut_short(RUNS, 3, 100), 9, 1100)
    est = vr.steady_state(runs, warmup=1000)
    assert est.mean == pytest.approx(np.mean([run[1000:].mean() for run in runs if len(run) > 1000]), abs=1e-12)
    assert_flagged(est, "run 3 ")


def test_a_short_run_does_not_hide_the_drift_of_the_others():
    late_drift = NOISE + np.maximum(np.arange(STEPS) / 2000 - 0.5, 0)
    assert_flagged(vr.steady_state(cut_short(late_drift, 0, 50), warmup=0), "drifts")


@pytest.mark.long
def test_under_jit_every_short_run_is_left_out():
    runs = [np.float32(run) for run in cut_short(RUNS[:9, :2000], 8, 100)]
    est = jax.jit(vr.steady_state)(runs)
    assert est.mean == pytest.approx(np.mean([run[est.warmup :].mean() for run in runs[:8]]), abs=1e-5)
    assert_flagged(est, "run 8 ")
