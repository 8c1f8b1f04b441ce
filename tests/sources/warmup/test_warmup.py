from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvr as vr

ADSORPTION = Path(__file__).parents[4] / "shared" / "data" / "cu-btt-uptake.csv"
RUNS = np.random.default_rng(0).normal(size=(3, 203)) + 8 * 0.9 ** np.arange(203)


@pytest.mark.parametrize("window", [0, 1, 10, 101])
def test_welch_is_its_definition(window):
    curve = RUNS.mean(0)
    truth = [
        curve[: 2 * j - 1].mean() if j <= window else curve[j - window - 1 : j + window].mean()
        for j in range(1, 204 - window)
    ]
    np.testing.assert_allclose(vr.welch(RUNS, window), truth, atol=1e-12)


@pytest.mark.parametrize("batch", [1, 5])
def test_mser_is_its_definition_also_under_jit_with_an_offset(batch):
    x = RUNS.mean(0)[: 203 // batch * batch].reshape(-1, batch).mean(1)
    truth = batch * np.argmin([x[d:].var() / (len(x) - d) for d in range(len(x) // 2 + 1)])
    assert vr.mser(RUNS, batch) == truth > 0
    assert jax.jit(vr.mser, static_argnums=1)(np.float32(RUNS + 1e4), batch) == truth


def test_wild_starts_and_constant_tails():
    noise = np.float32(np.random.default_rng(1).normal(size=200))
    wild = np.concatenate([np.float32([1e30, -1e20]), noise])
    assert vr.mser(wild, 1) == vr.mser(np.concatenate([np.float32([1e3, -1e3]), noise]), 1) >= 2
    assert vr.mser(np.where(np.arange(202) < 37, wild, np.float32(0.1)), 1) == 37
    assert vr.mser(np.full(202, 0.1, np.float32), 1) == 0
    np.testing.assert_allclose(
        jax.jit(vr.welch, static_argnums=1)(wild, 1)[3:], np.convolve(noise, np.ones(3) / 3, "valid"), atol=1e-6
    )


@pytest.mark.skipif(not ADSORPTION.exists(), reason="the adsorption data are not beside the checkout")
def test_the_published_adsorption_run():
    uptake = np.loadtxt(ADSORPTION, delimiter=",", skiprows=1)[:, 1]
    assert vr.mser(uptake, batch=1) == 13_368
    assert vr.steady_state(uptake, warmup=13_368).mean == pytest.approx(22.4197, abs=5e-5)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="at most 101"):
        vr.welch(RUNS, 102)
    with pytest.raises(ValueError, match="NaN"):
        vr.mser(RUNS * np.nan)
    with pytest.raises(ValueError, match=r"\(replications, steps\)"):
        vr.mser(RUNS[None])
