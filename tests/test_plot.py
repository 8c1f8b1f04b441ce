import sys
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxvr as vr

X = np.random.default_rng(0).normal(size=(2, 200))
NAME = r"_cost in $\oops$"


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()  # fails if a name is read as mathematics
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    plt.close(figure)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_intervals_count_what_covers(ax):
    trials = jax.vmap(vr.summarize)(np.float32([[-1, 1], [99, 100], [0, 1], [1, 2]]))
    assert vr.plot.intervals({NAME: trials}, 0.0, ax=ax) is ax
    assert ax.get_xticklabels()[0].get_text() == f"{NAME}\n75% cover"


def test_methods_draw_each_interval(ax):
    est = vr.summarize(X[0])
    vr.plot.methods({NAME: est}, truth=0.0, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], est.interval())


def test_an_estimate_of_several_numbers_is_not_taken_for_several_trials():
    for values in (X.T, {"a": X[0], "b": X[1]}, X[0] + 1j * X[1]):
        with pytest.raises(ValueError, match="one number"):
            vr.plot.intervals({NAME: vr.summarize(values)}, 0.0, ax=vr.plot.windowless_figure().subplots())


def test_convergence_keeps_a_name_as_typed(ax):
    vr.plot.convergence({NAME: [vr.summarize(X[0])] * 2}, ax=ax)
    assert (legend(ax), ax.get_yscale()) == ([NAME], "log")


def test_a_two_valued_value_gets_histograms(ax):
    assert legend(vr.plot.control(X[0] > 0, X[1], ax=ax)) == ["value = 0", "value = 1"]


def test_the_fitted_line_and_the_parabolas_minimum(ax):
    y = 2 * X[0] + X[1]
    slope = np.polyfit(X[0], y, 1)[0]
    assert legend(vr.plot.control(y, X[0], ax=ax)) == [f"least squares, α = {-slope:.4g}"]
    ax.clear()
    alphas, variances = vr.plot.alpha_curve(y, X[0], ax=ax).lines[0].get_data()
    assert alphas[variances.argmin()] == pytest.approx(-slope)


def test_pairs_state_their_correlation(ax):
    assert legend(vr.plot.pairs(np.column_stack([X[0], -X[0]]), ax=ax)) == ["correlation -1.000"]


def test_welch_draws_each_window_and_the_cut(ax):
    vr.plot.welch(X, [0, 5], warmup=30, label=NAME, ax=ax)
    assert legend(ax) == ["window 0", "window 5", "warm-up 30"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), X.mean(0))


def test_mse_marks_the_plan(ax):
    model = vr.Transient(9.0, 0.9, 1.0, 0.5)
    plan = model.plan(300)
    assert vr.plot.mse(model, 300, ax=ax).lines[0].get_xydata().tolist() == [[plan.replications, plan.warmup]]


def test_history_is_on_a_log_axis(ax):
    assert vr.plot.history(SimpleNamespace(history=[4.0, 1.0]), ax=ax).get_yscale() == "log"


def test_without_matplotlib_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        vr.plot.pairs(X.T)


def test_the_tail_shows_what_the_variance_rests_on():
    values = np.concatenate([np.zeros(996), np.ones(4)])
    ax = vr.plot.tail(values, ax=vr.plot.windowless_figure().subplots())
    counts, shares = ax.lines[0].get_data()
    assert shares[counts == 4] == pytest.approx(0.996)
    assert "about 4" in ax.get_legend().get_texts()[-1].get_text()
    with pytest.raises(ValueError, match="must vary"):
        vr.plot.tail(np.ones(5))
