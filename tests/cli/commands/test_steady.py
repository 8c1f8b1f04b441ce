"""``jaxvr steady``."""

import numpy as np
import pytest

import jaxvr as vr
from tests.cli.samples import Z, rows


def test_an_event_log_is_averaged_over_time(run):
    times = np.cumsum(np.random.default_rng(1).exponential(1 / Z**3)).round(6)
    log = "time,x\n" + "".join(f"{t},{x}\n" for t, x in zip(times, Z, strict=True))
    report = run(log, "--time", "time", "--warmup-time", "0.2")
    assert report["mean"] == pytest.approx(np.average(Z[:-1], weights=np.diff(np.maximum(times, times[0] + 0.2))))
    assert any("--time" in note for note in run(log)["notes"])
    assert "line 122: in column 'time', 'soon'" in run(log + "soon,5\n", "--time", "time", "--column", "x")


def test_time_averages_choose_their_own_warmup(key):
    generator = np.random.default_rng(2)
    times = [np.cumsum(generator.exponential(size=size)) for size in (4000, 5000, 4500)]
    est = vr.steady_state([20 * np.exp(-t / 100) + generator.normal(size=len(t)) for t in times], times=times)
    assert 400 < est.warmup < 2000
    assert abs(est.mean) < 4 * np.sqrt(2 / 9000)
    timed = vr.replicate_timed(key, vr.models.Queue().event, 100, dim=2, horizon=8000.0, warmup="auto", replications=64)
    assert timed.ok
    assert 500 <= timed.warmup <= 4000
    assert abs(timed.mean - 4) < 4 * timed.stderr


def test_a_steady_state_quantile_by_rows_and_by_time(run, tmp_path):
    u = np.random.default_rng(3).uniform(size=8000)
    start = 5 * 0.98 ** np.arange(8000)
    content = "time,x\n" + rows("{0},{1}", np.append(0, np.cumsum(u[:-1])), u + start)
    # Each value holds for as long as it is large, so in time its density is 2x.
    for flags, truth in (([], 0.9), (["--time", "time", "--plot", str(tmp_path / "welch.png")], 0.9**0.5)):
        report = run(content, "--column", "x", "--quantile", "0.9", *flags)
        assert report["warmup"] > 50
        assert abs(report["mean"] - truth) < 4 * report["stderr"] < 0.03
