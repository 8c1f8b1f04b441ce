import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvr as vr
from tests.support import assert_flagged, assert_near, least_squares

N = 1000
X = np.random.default_rng(0).normal(size=(N, 4))
Y = 2 + X[:, 0] - 3 * X[:, 1] + 0.5 * X[:, 3]


def single(y, c, means=0.0):
    """In float32, with three controls: one shape, so one compile."""
    return vr.summarize(np.float32(y), controls=np.float32(c), means=np.float32(means) + np.zeros(3, np.float32))


def test_regression_is_ordinary_least_squares_for_each_output():
    y = np.column_stack([Y, np.sin(Y)])
    est = vr.summarize({"y": y}, controls=X[:, :3], means=[0.0, 0.0, 0.0])
    mean, stderr, alpha = least_squares(y, X[:, :3], 0)
    np.testing.assert_allclose(est.mean["y"], mean, rtol=1e-12)
    np.testing.assert_allclose(est.stderr["y"], stderr, rtol=1e-12)
    np.testing.assert_allclose(est.alpha["y"], alpha, rtol=1e-10)
    np.testing.assert_allclose(est.variance_reduction["y"], y.var(0, ddof=1) / N / stderr**2, rtol=1e-10)
    assert (est.df, est.n, est.ok) == (N - 4, N, True)


def test_fixed_alpha_and_groups_match_the_formula():
    est = vr.summarize(Y, controls=X[:, :2], means=0.0, alpha=[-1.0, 2.5], group_size=4)
    groups = (Y + X[:, :2] @ [-1, 2.5]).reshape(-1, 4).mean(1)
    np.testing.assert_allclose(
        est.interval(0.9), stats.t.interval(0.9, 249, groups.mean(), stats.sem(groups)), rtol=1e-12
    )
    assert (est.groups, est.df) == (250, 249)


def test_crossfit_applies_each_folds_alpha_to_the_other():
    est = vr.summarize(Y[:-1], controls=X[:-1, :2], means=0.0, alpha="crossfit")
    folds = [(Y[:-1][f::2], X[:-1][f::2, :2]) for f in range(2)]
    corrected = [y + c @ least_squares(*other, 0)[2] for (y, c), other in zip(folds, folds[::-1], strict=True)]
    assert est.mean == pytest.approx(np.concatenate(corrected).mean(), rel=1e-12)


@pytest.mark.parametrize(
    ("third", "means"),
    [(X[:, 0], 0), (2 * X[:, 0] - X[:, 1], 0), (np.full(N, 0.3), [0, 0, 0.3]), (np.zeros(N), 0)],
    ids=["duplicate", "combination", "constant", "zero"],
)
def test_a_useless_control_changes_nothing_and_keeps_gradients_finite(third, means):
    c = np.column_stack([X[:, :2], third])
    est = single(Y, c, means)
    mean, stderr, _ = least_squares(Y, X[:, :2], 0)
    np.testing.assert_allclose([est.mean, est.stderr], [mean, stderr], rtol=1e-5)
    assert (est.df, est.ok) == (N - 3, True)
    gradients = _gradients(np.float32(Y), np.float32(c))
    assert all(np.isfinite(g).all() for g in gradients)
    assert gradients[0].sum() == pytest.approx(1, rel=1e-4)


@jax.jit
@lambda f: jax.grad(f, (0, 1))
def _gradients(y, c):
    est = vr.summarize(y, controls=c, means=jnp.zeros(3))
    return est.mean + est.stderr


@pytest.mark.parametrize(
    ("y", "c"),
    [
        (Y, X[:, :3] * [1e-4, 1e4, 1]),
        (1e20 * Y, X[:, :3] * [1e-12, 1e22, 1]),
        (Y, np.column_stack([X[:, 0], X[:, 0] + 1e-4 * X[:, 1], X[:, 2]])),
        (X[:, :3].sum(1) + 1e-4 * X[:, 3], X[:, :3]),
    ],
    ids=["10^8 apart", "squares overflow", "nearly collinear", "gain of 10^8"],
)
def test_hard_regressions_in_float32_match_float64(y, c):
    est = single(y, c)
    scale = c.std(0)
    mean, stderr, _ = least_squares(np.float32(y), np.float32(c) / scale, 0)
    assert est.ok
    assert abs(est.mean - mean) < max(0.02 * stderr, est._rounding)  # which the interval includes
    assert est._rounding < stderr
    assert est.stderr == pytest.approx(stderr, rel=2e-3)


def test_optimal_alpha_has_the_derivatives_of_the_closed_form(x64):
    def closed(c):
        cov = jnp.cov(jnp.column_stack([c, Y[:30]]).T)
        return -jnp.linalg.solve(cov[:2, :2], cov[:2, 2])

    c = jnp.asarray(X[:30, :2])
    np.testing.assert_allclose(jax.jacfwd(vr.optimal_alpha, 1)(Y[:30], c), jax.jit(jax.jacfwd(closed))(c), atol=1e-11)


def test_float64_data_stay_float64_without_x64():
    est = vr.summarize(pd.Series(1e9 + 1e-3 * Y))
    assert est.mean == pytest.approx(1e9 + 1e-3 * Y.mean(), abs=3e-7)
    assert est.stderr == pytest.approx(1e-3 * stats.sem(Y), rel=1e-4)
    assert est.interval()[0] < est.mean < est.interval()[1]
    assert jnp.zeros(1).dtype == jnp.float32


def test_what_only_the_numbers_show_is_flagged():
    assert_flagged(single(np.where(np.arange(N) == 700, np.nan, Y), X[:, :3]), "NaN or infinity")
    assert_flagged(single(Y, np.where(X[:, :3] > 3, np.inf, X[:, :3])), "NaN or infinity")
    assert_flagged(single(0 * Y, X[:, :3]), "No variation")
    assert_flagged(single(Y, X[:, :3], [0, 0.3, 0]), "control 1 is far from its stated mean")
    # Alone, each mean is within its noise; only their difference shows the mistake.
    twins = np.column_stack([X[:, 0], X[:, 0] + 0.01 * X[:, 1], X[:, 2]])
    assert_flagged(single(Y, twins, [0, 0.01, 0]), "control 1 is far from its stated mean")
    assert_flagged(single(Y[:4], X[:4, :3]), "too few")
    one = vr.summarize([3.0])
    assert_flagged(one, "too few")
    assert one.interval() == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        ([], {}, "a row for each"),
        (["a"], {}, "real numbers"),
        (np.ma.masked_greater(Y, 3), {}, "masked"),
        (Y, {"controls": X.T, "means": 0}, "transpose"),
        (Y, {"controls": X}, "`means` is missing"),
        (Y, {"means": 0}, "without `controls`"),
        (Y, {"controls": X, "means": [0, 0]}, "one mean for each control"),
        (Y, {"controls": X, "means": 0, "alpha": [1, 2]}, "one coefficient for each"),
        (Y, {"alpha": "best"}, "crossfit"),
        (Y, {"alpha": 0.5}, "no controls"),
        (Y, {"group_size": 3}, "whole groups"),
        (Y, {"weights": X}, "one number for each of the 1000"),
        (Y, {"weights": Y}, "not negative"),
        (Y, {"weights": 0 * Y}, "all zero"),
    ],
)
def test_mistakes_are_named(values, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vr.summarize(values, **options)


def test_weights_give_the_ratio_estimator_with_its_delta_method_error():
    w = np.exp(X[:, 2] / 2)
    y = np.column_stack([Y, X[:, 2]])
    mean = np.average(y, 0, w)
    stderr = stats.sem(w[:, None] * (y - mean)) / w.mean()
    est = vr.summarize(y, weights=1e200 * w)
    np.testing.assert_allclose([est.mean, est.stderr], [mean, stderr], rtol=1e-10)
    np.testing.assert_allclose(est.ess, w.sum() ** 2 / (w**2).sum())
    assert_near(est, [2, 0.5])  # the weights shift the third normal by a half
    compiled = jax.jit(lambda y, w: vr.summarize(y, weights=w))(y, w)
    np.testing.assert_allclose([compiled.mean, compiled.stderr], [mean, stderr], rtol=1e-4)

    controlled = vr.summarize(Y + X[:, 2], controls=X[:, :2], means=0, weights=w, group_size=2)
    assert_near(controlled, 2.5)
    assert controlled.variance_reduction > 5


def test_a_row_of_no_weight_is_ignored_and_one_of_nearly_all_is_flagged():
    w = np.float64(np.arange(N) > 0)
    assert vr.summarize(np.where(w > 0, Y, np.nan), weights=w).mean == pytest.approx(Y[1:].mean())
    assert_flagged(vr.summarize(Y, weights=1e6 - (1e6 - 1) * w), "A few weights")


def test_a_frames_columns_name_the_entries_of_an_array():
    frame = pd.DataFrame({"wait": Y, "cost": X[:, 0]})
    est = vr.summarize(frame)
    np.testing.assert_allclose(est.mean, frame.mean())
    assert list(est.to_frame().index) == list(vr.summarize(frame, quantile=0.5).to_frame().index) == ["wait", "cost"]
    assert len(vr.summarize(frame, statistic=lambda means: means[1] / means[0]).to_frame()) == 1
