"""Results in pandas and in notebooks, and the checks of ``merge``."""

import collections
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.results.result import readout_of
from tests.support import assert_flagged

ROWS = np.random.default_rng(0).normal(size=(50, 3))


def test_a_frame_has_a_row_for_each_output():
    frame = vr.summarize({"cost": ROWS[:, 0], "waits": ROWS[:, 1:]}).to_frame(0.9)
    assert list(frame.index) == ["cost", "waits[0]", "waits[1]"]
    assert list(frame.columns) == ["mean", "stderr", "low", "high"]
    np.testing.assert_allclose(frame["mean"], ROWS.mean(0))
    np.testing.assert_allclose(frame["stderr"], stats.sem(ROWS))
    np.testing.assert_allclose(frame["high"] - frame["low"], 2 * stats.t.ppf(0.95, 49) * stats.sem(ROWS), rtol=0.02)


def test_a_batch_has_a_row_for_each_member_and_jit_is_refused():
    frame = jax.vmap(vr.summarize, 1)(ROWS).to_frame()
    assert list(frame.index) == ["[0]", "[1]", "[2]"]
    np.testing.assert_allclose(frame["mean"], ROWS.mean(0), rtol=1e-4)
    with pytest.raises(TypeError, match="jit cannot hold"):
        jax.jit(lambda rows: vr.summarize(rows).to_frame())(ROWS)


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    est = vr.summarize(ROWS)
    assert "<table>" in est._repr_html_()
    with pytest.raises(ImportError, match="pip install pandas"):
        est.to_frame()


def test_names_stay_text_in_a_notebook():
    page = vr.summarize({"<b>a</b> & $x$": 0 * ROWS[:, 0], "b": ROWS[:, 1]})._repr_html_()
    assert "<b>" not in page
    assert page.count("&lt;b&gt;a&lt;/b&gt; &amp; $x$") == 2  # in its row, and in the warning that it never varies


def test_a_saved_result_keeps_the_order_of_its_names(tmp_path):
    vr.save(tmp_path / "run.json", vr.summarize(collections.OrderedDict(z=ROWS[:, 0], a=ROWS[:, 1])))
    assert list(vr.load(tmp_path / "run.json").to_frame().index) == ["z", "a"]


def test_merge_flags_runs_that_disagree_for_good(key):
    def run(key, offset):
        return vr.estimate(key, lambda u: offset + u[0], dim=1, n=1000)

    a, b, c = jax.random.split(key, 3)
    assert vr.merge(run(a, 5.0), run(b, 5.0)).ok
    assert_flagged(vr.merge(vr.merge(run(a, 5.0), run(b, 5.2)), run(c, 5.1)), "far apart")
    assert not jax.jit(vr.merge)(run(a, 5.0), run(b, 5.2)).ok


def test_merge_flags_data_that_is_given_twice():
    a, b = vr.summarize(ROWS[:, 0]), vr.summarize(ROWS[:, 1])
    assert vr.merge(a, b).ok
    assert_flagged(vr.merge(vr.merge(a, b), a), "same data")
    coins = np.arange(64) % 2
    assert vr.merge(vr.summarize(coins), vr.summarize(1 - coins)).ok  # other data with the same sums


def test_a_mistyped_diagnostic_is_an_error():
    readout = readout_of(vr.summarize(ROWS))
    assert not readout.flag({Diagnostic.HEAVY_TAIL: True}).ok
    with pytest.raises(ValueError, match="heavy tale"):
        readout.flag({"heavy tale": True})
