import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxvr as vr
from tests.support import assert_covers, assert_flagged, assert_near

N = 4000
NOISE = np.random.default_rng(0).normal(size=(1000, N))
AR = signal.lfilter([1], [1, -0.8], NOISE)  # long-run variance 25, variance 1/0.36


@pytest.mark.long
def test_one_run_covers_and_knows_its_effective_size():
    runs = np.float32(AR + 20 * 0.9 ** np.arange(N))
    results = jax.jit(lambda x: jax.lax.map(vr.steady_state, x))(runs)
    low, high = results.interval()
    assert_covers(np.mean((low <= 0) & (high >= 0)), len(runs))
    assert results.ok.mean() > 0.9
    assert np.mean(1 / results.ess) == pytest.approx(9 / N, rel=0.05)


def test_awkward_single_runs():
    x = NOISE[0]
    constant = vr.steady_state(np.full(N, 0.1))
    assert (constant.mean, constant.stderr, constant.warmup) == (0.1, 0, 0)
    tail = vr.steady_state(np.where(np.arange(N) < 500, x, 0.1))
    assert (tail.mean, tail.stderr) == (0.1, 0)
    assert 500 <= tail.warmup < 520
    wild = vr.steady_state(np.concatenate([[1e12, -1e9], x[2:]]))
    assert_near(wild, 0)
    assert wild.mean == pytest.approx(x[wild.warmup :].mean(), abs=1e-12)
    assert wild.warmup < 50
    base, offset = vr.steady_state(pd.Series(x)), vr.steady_state(1e9 + 1e-3 * x)
    assert offset.mean - 1e9 == pytest.approx(1e-3 * base.mean, abs=3e-7)
    assert offset.stderr == pytest.approx(1e-3 * base.stderr, rel=1e-2)


def test_single_runs_that_cannot_be_trusted_are_flagged():
    assert_flagged(vr.steady_state(np.cumsum(NOISE[1])), "too short")
    assert_flagged(vr.steady_state(NOISE[1] + np.linspace(0, 3, N)), "never settles")
    assert_flagged(vr.steady_state(np.concatenate([[np.nan], NOISE[1, 1:]])), "NaN")


def test_runs_of_unequal_length_use_every_step():
    runs = [AR[0, :900], AR[1, :301], list(AR[2, :2000])]
    est, means = vr.steady_state(runs, warmup=17), [np.mean(run[17:]) for run in runs]
    np.testing.assert_allclose([est.mean, est.stderr], [np.mean(means), stats.sem(means)], rtol=1e-11)
    assert (est.n, est.df, est.warmup) == (3201, 2, 17)


def test_a_frame_with_runs_in_its_columns_looks_transposed():
    assert_flagged(vr.steady_state(pd.DataFrame(NOISE[:5].T)), "transposed")


@pytest.mark.parametrize(
    ("warmup", "words"), [(N, "leaves nothing"), (-1, "at least 0"), ("mser", '"auto"'), (0.1, "whole number")]
)
def test_a_bad_warmup_is_refused(warmup, words):
    with pytest.raises(ValueError, match=words):
        vr.steady_state(NOISE[0], warmup=warmup)
