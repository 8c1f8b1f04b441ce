"""The mean of output that another program has made, or its quantiles."""

import dataclasses

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.estimands.quantiles.in_hand import read_quantiles
from jaxvr.estimands.quantiles.search import INSIDE
from jaxvr.ppf.domain import check_domain
from jaxvr.sources.in_hand.data import analyse, as_array, measure
from jaxvr.sources.in_hand.observations import IndependentRows
from jaxvr.sources.in_hand.runs import SeriesStructure, flatten_dicts, split_controls
from jaxvr.sources.in_hand.series import StepSeries
from jaxvr.sources.in_hand.timed_series import TimedSeries
from jaxvr.sources.in_hand.unequal import analyse_runs
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.result import Estimate, to_estimate
from jaxvr.types import Alpha, ArrayLike, NDArray, PyTree, Scalar, StatisticFunction


@library_settings()
def summarize(
    values: PyTree,
    *,
    controls: PyTree = None,
    means: PyTree = None,
    alpha: Alpha = "regression",
    group_size: int = 1,
    statistic: StatisticFunction | None = None,
    weights: PyTree = None,
    quantile: ArrayLike | None = None,
) -> Estimate:
    """Estimate a mean, or quantiles, from independent observations in hand.

    The estimate is the average of Y + α·(C − E[C]), with values Y and controls C. NumPy float64 data are analysed in
    float64, with nothing to compile.

    Args:
        values: shape (n, ...), or a dict or tuple of such arrays. A DataFrame is read like an array, and its columns
            name the outputs in printing and in ``to_frame``.
        controls: shape (n,) or (n, q).
        means: the means of the controls, of shape () or (q,). One that was estimated from other points may be an
            ``Estimate``, whose error is then counted.
        alpha: the coefficients of the controls: ``"regression"``, ``"crossfit"`` or fixed numbers.
        group_size: this many consecutive rows are dependent, as 2 are for antithetic pairs.
        statistic: a function of the means, with the structure of the value, to estimate in their place.
        weights: shape (n,), not negative, and on any scale. The mean is then Σwy/Σw, of the controls too, with its
            error by the delta method. A row still counts as one observation: weights are not counts of repeats.
        quantile: a probability q strictly between 0 and 1, or an array of them. The result is then the least x with
            P[Y ≤ x] ≥ q, and each leaf has q's shape in front of its own. Controls and weights act on that probability.

    Returns:
        An ``Estimate`` with the structure of one row of ``values``. With ``weights``, its ``ess`` is (Σw)²/Σw².

    Example:
        >>> import jaxvr as vr
        >>> est = vr.summarize([2.0, 4.0, 4.0, 6.0])
        >>> float(est.mean), round(float(est.stderr), 3), int(est.df)
        (4.0, 0.816, 3)
        >>> float(vr.summarize(list(range(1, 1001)), quantile=0.9).mean)
        900.0

    References:
        Lavenberg and Welch (1981), A perspective on the use of control variables to increase the efficiency of Monte
        Carlo simulations, Management Science 27(3).
    """
    estimand = Mean(statistic)
    rows = IndependentRows.of(
        values,
        controls=controls,
        means=means,
        weights=weights,
        alpha=alpha,
        group_size=group_size,
        joint=estimand.joint,
    )
    if quantile is not None:
        quantiles = analyse(read_quantiles, rows, _checked_quantile(quantile, statistic))
        return to_estimate(_with_column_names(quantiles, values))
    return answer(estimand, _with_column_names(analyse(measure, rows), values))


def _with_column_names(readout: Readout, values: PyTree) -> Readout:
    """If the values were a table, and the result has an entry for each of its columns, name those."""
    labels = getattr(values, "columns", None)
    if labels is None or readout.layout.shapes != ((len(labels),),) or any(readout.layout.complex):
        return readout
    columns = tuple(label if type(label) in (str, int) else str(label) for label in labels)
    return dataclasses.replace(readout, layout=dataclasses.replace(readout.layout, columns=columns))


def optimal_alpha(values: PyTree, controls: PyTree) -> PyTree:
    """The least-squares coefficients of control variates: α = −Var(C)⁻¹Cov(C, Y).

    It is differentiable. A control that is constant, or that earlier ones explain, gets 0.

    Args:
        values: Y, of shape (n, ...), or a dict or tuple of such arrays.
        controls: C, of shape (n,) or (n, q).

    Returns:
        For each leaf of the values, an array of shape ``controls.shape[1:] + leaf.shape[1:]``.

    Example:
        >>> import jaxvr as vr
        >>> round(float(vr.optimal_alpha([1.0, 3.0, 5.0, 7.0, 9.0], [0.0, 1.0, 2.0, 3.0, 4.0])), 6)
        -2.0
    """
    if controls is None:
        raise TypeError("`controls` is None. Pass an array with a row for each observation.")
    return summarize(values, controls=controls, means=0.0).alpha


@library_settings()
def steady_state(
    series: PyTree,
    *,
    warmup: Scalar | str = "auto",
    times: PyTree = None,
    statistic: StatisticFunction | None = None,
    controls: PyTree = None,
    means: PyTree = None,
    weights: PyTree = None,
    quantile: ArrayLike | None = None,
) -> Estimate:
    """Estimate a steady-state mean, or quantiles, from runs in hand.

    Each run gives the average of all its steps after the warm-up (burn-in), and counts once, whatever its length. A
    single run gets its standard error from its slowest cosine components. Runs that are much shorter than the rest
    take no part in choosing the warm-up. One that does not get well past it is left out, and a warning names it.

    Args:
        series: one run of shape (steps,), an array (replications, steps), or a list of runs of unequal length; or a
            dict of such, for several outputs. A DataFrame is read like an array, with a row for each replication: pass
            ``frame.T`` if the runs are its columns.
        warmup: the steps to delete from each run, or ``"auto"`` to choose up to half of them. With ``times`` it is a
            length of time from each run's first.
        times: shaped like the runs. Each value then holds until the next time, and the mean is a time average.
        statistic: a function of the means, with the structure of ``series``, to estimate in their place.
        controls: shaped like the runs, with or without a last axis for several; or a dict of such.
        means: the steady-state means of the controls. One that was estimated from other runs may be an ``Estimate``,
            whose error is then counted.
        weights: shaped like the runs. Each run's mean is then a weighted one, and ``warmup`` still counts rows.
        quantile: a probability q strictly between 0 and 1, or an array of them. The result is then the least x with
            P[Y ≤ x] ≥ q in steady state, and each leaf has q's shape in front of its own. The warm-up, the controls and
            the weights or times all act on that probability.

    Returns:
        An ``Estimate`` that also has ``warmup``, ``bias_ratio`` and ``ess``. Its ``n`` counts the rows of all runs.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> runs = 3 + np.random.default_rng(0).normal(size=(8, 2000)) + 20 * 0.9 ** np.arange(2000)
        >>> est = vr.steady_state(runs)
        >>> round(float(est.mean), 1), bool(est.warmup > 30)
        (3.0, True)

    References:
        White (1997), An effective truncation heuristic for bias reduction in simulation output, Simulation 69(6).
        Lazarus, Lewis, Stock and Watson (2018), HAR inference: recommendations for practice, Journal of Business and
        Economic Statistics 36(4).
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization, Bayesian
        Analysis 16(2).
    """
    estimand = Mean(statistic)
    if times is not None and weights is not None:
        raise TypeError("Pass `times` or `weights`, not both: with `times`, a value's weight is how long it holds.")
    outputs, tree = flatten_dicts(series)
    split = split_controls(controls, means, outputs[0] if outputs else ())
    structure = SeriesStructure(tree, split.shape, joint=estimand.joint)
    columns = [*split.columns, *outputs]
    runs: StepSeries | TimedSeries
    if times is None:
        runs = StepSeries.of(columns, split.means, weights, structure, warmup)
    else:
        runs = TimedSeries.of(columns, split.means, times, structure, warmup)
    runs = dataclasses.replace(runs, mean_errors=split.errors)
    if quantile is not None:
        return to_estimate(analyse_runs(read_quantiles, runs, _checked_quantile(quantile, statistic)))
    return answer(estimand, analyse_runs(measure, runs))


def _checked_quantile(quantile: ArrayLike, statistic: StatisticFunction | None) -> NDArray:
    """The probabilities, with all their digits."""
    if statistic is not None:
        raise TypeError("Pass `quantile` or `statistic`, not both: a statistic is a function of means.")
    q = as_array(quantile, "quantile")
    guarded = check_domain("quantile", q, INSIDE)
    if not q.size:
        raise ValueError("`quantile` is empty. Pass a probability, or an array of them.")
    return guarded if checks.is_traced(q) else q
