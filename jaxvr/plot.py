"""Matplotlib figures. Each function draws on ``ax``, or on new axes, and returns the axes.

Series differ in marker or line as well as in colour, and the palette is Okabe and Ito's, which colour-blind
readers can tell apart. Names are drawn as typed, and never read as mathematics. Matplotlib is imported on first use.
"""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxvr.adaptive.tuning.tune import Tuning
from jaxvr.estimands.mean.in_hand import optimal_alpha
from jaxvr.sources.in_hand.data import as_runs
from jaxvr.sources.warmup import truncation
from jaxvr.sources.warmup.transient import Transient
from jaxvr.stats.results.result import Estimate

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["alpha_curve", "control", "convergence", "history", "intervals", "methods", "mse", "pairs", "tail", "welch"]

_BLUE = "#0072B2"
_ORANGE = "#E69F00"
_GREEN = "#009E73"
_PURPLE = "#CC79A7"
_SKY_BLUE = "#56B4E9"
_RED = "#D55E00"
_GREY = "#444444"
_LIGHT_GREY = "#BBBBBB"
_PALETTE = (_BLUE, _ORANGE, _GREEN, _PURPLE, _SKY_BLUE, _RED, "black")
_MARKERS = "os^Dv<>P"
_FIGURE_INCHES = (6.4, 3.8)
_MAX_DOTS = 3000  # A scatter plot shows this many points. What is fitted to it uses all.

# Options of a text that the user gave, in which "$" and "_" mean nothing.
_VERBATIM = {"parse_math": False, "usetex": False}
_LEGEND_PLACES: dict[str, dict[str, Any]] = {
    "inside": {},
    "top": {"loc": "upper center"},
    "above": {"ncols": 4, "loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False},
    "beside": {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False},
}


def _import_matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib, or install jaxvr[plot].") from error


def windowless_figure() -> Figure:
    """A figure that pyplot does not know of, so that it can be saved where there is no display."""
    return _import_matplotlib("figure").Figure(figsize=_FIGURE_INCHES, layout="constrained")


def _prepare_axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        _, ax = _import_matplotlib("pyplot").subplots(figsize=_FIGURE_INCHES, layout="constrained")
    ax.set_xlabel(x_label).update(_VERBATIM)
    ax.set_ylabel(y_label).update(_VERBATIM)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _add_legend(
    ax: Axes, entries: Mapping[str, Artist], place: Literal["inside", "top", "above", "beside"] = "inside"
) -> None:
    # The names go in afterwards, since Matplotlib drops one that starts with an underscore.
    placeholders = ["-"] * len(entries)
    legend = ax.legend(list(entries.values()), placeholders, fontsize="small", **_LEGEND_PLACES[place])
    for text, name in zip(legend.get_texts(), entries, strict=True):
        text.update({"text": str(name), **_VERBATIM})


def _to_vectors(**arrays: ArrayLike) -> list[np.ndarray]:
    vectors = [np.asarray(array, np.float64) for array in arrays.values()]
    if any(v.ndim != 1 or v.shape != vectors[0].shape or not np.isfinite(v).all() for v in vectors):
        shapes = ", ".join(f"`{name}` {v.shape}" for name, v in zip(arrays, vectors, strict=True))
        raise ValueError(f"Expected finite vectors of one length, got shapes {shapes}. Plot one output at a time.")
    return vectors


def _is_of_one_number(result: Estimate) -> bool:
    """Under ``vmap``, both the mean and ``ok`` have an entry for each trial."""
    means = jax.tree.leaves(result.mean)
    return len(means) == 1 and np.size(means[0]) == np.size(result.ok) and not np.iscomplexobj(means[0])


def _mean_and_interval(result: Estimate, level: float) -> np.ndarray:
    """The rows mean, low and high, with a column for each trial."""
    if not isinstance(result, Estimate) or not _is_of_one_number(result):
        raise ValueError("Each result must be an Estimate of one number. Plot one output at a time.")
    return np.array([np.ravel(x) for x in jax.tree.leaves([result.mean, result.interval(level)])], np.float64)


def intervals(trials: Mapping[str, Estimate], truth: float, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each method's confidence intervals over repeated trials, and mark those that miss the truth.

    Under each method stands its coverage, the share of trials with low ≤ ``truth`` ≤ high.

    Args:
        trials: For each method's name, an ``Estimate`` of one number from ``vmap`` over keys.
        truth: The exact value.
        level: The confidence level.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxvr as vr
        >>> trials = jax.vmap(vr.summarize)(jax.random.normal(jax.random.key(0), (20, 50)))
        >>> ax = vr.plot.intervals({"crude": trials}, truth=0.0)
        >>> ax.get_ylabel()
        'estimate and 95% interval'
    """
    ax = _prepare_axes(ax, "trials, by method", f"estimate and {100 * level:g}% interval")
    labels = []
    for j, (name, result) in enumerate(trials.items()):
        mean, low, high = _mean_and_interval(result, level)
        x = j + np.linspace(-0.42, 0.42, len(mean))
        covers = (low <= truth) & (truth <= high)
        hits = ax.vlines(x[covers], low[covers], high[covers], color=_SKY_BLUE, linewidth=0.7)
        ax.vlines(x[~covers], low[~covers], high[~covers], color=_RED, linewidth=1.2)
        (misses,) = ax.plot(x[~covers], mean[~covers], "x", color=_RED, markersize=4)
        labels.append(f"{name}\n{covers.mean():.0%} cover")
    ax.set_xticks(range(len(labels)), labels, **_VERBATIM)
    truth_line = ax.axhline(truth, color="black", linewidth=1)
    _add_legend(ax, {"truth": truth_line, "covers": hits, "misses": misses}, "above")
    return ax


def methods(
    results: Mapping[str, Estimate], truth: float | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw one confidence interval for each method, labelled with its ``variance_reduction``.

    Args:
        results: For each method's name, an ``Estimate`` of one number.
        truth: The exact value, drawn as a line if it is given.
        level: The confidence level.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> u = np.random.default_rng(0).uniform(size=200)
        >>> results = {"crude": vr.summarize(np.exp(u)), "control": vr.summarize(np.exp(u), controls=u, means=0.5)}
        >>> ax = vr.plot.methods(results, truth=np.e - 1)
        >>> ax.get_yticklabels()[0].get_text().splitlines()
        ['crude', 'gain 1']
    """
    ax = _prepare_axes(ax, f"estimate and {100 * level:g}% interval", "method")
    labels = []
    for j, (name, result) in enumerate(results.items()):
        mean, low, high = _mean_and_interval(result, level)[:, 0]
        ax.errorbar(mean, j, xerr=[[mean - low], [high - mean]], fmt="o", color=_BLUE, capsize=4, markersize=4)
        gain = float(np.ravel(jax.tree.leaves(result.variance_reduction)[0])[0])
        labels.append(f"{name}\ngain {gain:,.0f}" if gain >= 100 else f"{name}\ngain {gain:.3g}")
    ax.set_yticks(range(len(labels)), labels, **_VERBATIM)
    ax.set_ylim(len(labels) - 0.5, -0.5)  # The first method is at the top.
    if truth is not None:
        _add_legend(ax, {"truth": ax.axvline(truth, color=_GREY, linestyle="--", linewidth=1)})
    return ax


def convergence(results: Mapping[str, Sequence[Estimate]], *, ax: Axes | None = None) -> Axes:
    """Draw each method's standard error against n, on logarithmic axes.

    The slope is the rate of convergence, which is −1/2 for independent points.

    Args:
        results: For each method's name, its estimates of one number at several n.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> x = np.random.default_rng(0).normal(size=1000)
        >>> ax = vr.plot.convergence({"crude": [vr.summarize(x[:n]) for n in (10, 100, 1000)]})
        >>> ax.lines[0].get_xdata().tolist()
        [10.0, 100.0, 1000.0]
    """
    ax = _prepare_axes(ax, "model evaluations n", "standard error")
    entries = {}
    for (name, runs), colour, marker in zip(results.items(), itertools.cycle(_PALETTE), itertools.cycle(_MARKERS)):
        n, errors = _to_vectors(n=[run.n for run in runs], stderr=[run.stderr for run in runs])
        (entries[name],) = ax.loglog(n, errors, color=colour, marker=marker, markersize=4)
    _add_legend(ax, entries, "beside")
    return ax


def control(values: ArrayLike, controls: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw values Y against a control variate C, with the least-squares line.

    The line's slope is −α, where α = −Cov(C, Y)/Var C. If Y takes only two values, as an indicator does, a histogram
    of C is drawn for each of them instead.

    Args:
        values: Y, of shape (n,).
        controls: C, of shape (n,).
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> u = np.linspace(0, 1, 101)
        >>> ax = vr.plot.control(u**2, u)
        >>> ax.get_legend().get_texts()[0].get_text()
        'least squares, α = -1'
    """
    y, c = _to_vectors(values=values, controls=controls)
    if len(np.unique(y)) == 2:
        return _control_histograms(y, c, ax)
    ax = _prepare_axes(ax, "control", "value")
    alpha = float(optimal_alpha(y, c))
    ends = np.array([c.min(), c.max()])
    ax.plot(c[:_MAX_DOTS], y[:_MAX_DOTS], ".", color=_BLUE, markersize=3, alpha=0.5)
    (line,) = ax.plot(ends, y.mean() - alpha * (ends - c.mean()), color=_RED)
    _add_legend(ax, {f"least squares, α = {alpha:.4g}": line})
    return ax


def _control_histograms(y: np.ndarray, c: np.ndarray, ax: Axes | None) -> Axes:
    ax = _prepare_axes(ax, "control", "count")
    bins = np.histogram_bin_edges(c, 40)
    low, high = np.unique(y)
    low_bars = ax.stairs(np.histogram(c[y == low], bins)[0], bins, color=_BLUE, hatch="//")
    high_bars = ax.stairs(np.histogram(c[y == high], bins)[0], bins, color=_ORANGE, fill=True, alpha=0.6)
    _add_legend(ax, {f"value = {low:g}": low_bars, f"value = {high:g}": high_bars})
    return ax


def alpha_curve(values: ArrayLike, controls: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the variance of a controlled value against the control's coefficient α, and mark its minimum.

    The curve is the parabola Var(Y + αC) = Var Y + 2α Cov(C, Y) + α² Var C.

    Args:
        values: Y, of shape (n,).
        controls: C, of shape (n,).
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> u = np.linspace(0, 1, 101)
        >>> alphas, variances = vr.plot.alpha_curve(u**2, u).lines[0].get_data()
        >>> print(f"{alphas[variances.argmin()]:.2f}")
        -1.00
    """
    y, c = _to_vectors(values=values, controls=controls)
    ax = _prepare_axes(ax, "α", "variance")
    best = float(optimal_alpha(y, c))
    covariance = np.cov(y, c)
    parabola = np.polynomial.Polynomial([covariance[0, 0], 2 * covariance[0, 1], covariance[1, 1]])
    alphas = best + np.linspace(-1.4, 1.4, 201) * (abs(best) or 1)
    ax.plot(alphas, parabola(alphas), color=_BLUE)
    uncontrolled = ax.axhline(covariance[0, 0], color=_GREY, linestyle="--", linewidth=1)
    (minimum,) = ax.plot(best, parabola(best), "o", color=_RED)
    ax.set_ylim(bottom=0)
    entries = {
        f"no control: {covariance[0, 0]:.4g}": uncontrolled,
        f"least: {parabola(best):.4g} at α = {best:.4g}": minimum,
    }
    _add_legend(ax, entries, "top")
    return ax


def pairs(values: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the two values of each antithetic pair against each other, and state their correlation ρ.

    Pairing multiplies the variance by 1 + ρ at equal n, so it helps where ρ is negative.

    Args:
        values: f(U) and f(1 − U), of shape (pairs, 2).
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> u = np.linspace(0, 1, 101)
        >>> ax = vr.plot.pairs(np.exp(np.column_stack([u, 1 - u])))
        >>> ax.get_legend().get_texts()[0].get_text()
        'correlation -0.967'
    """
    values = np.asarray(values)
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(f"`values` must have shape (pairs, 2), got {values.shape}.")
    first, second = _to_vectors(first=values[:, 0], second=values[:, 1])
    ax = _prepare_axes(ax, "f(U)", "f(1 − U)")
    (dots,) = ax.plot(first[:_MAX_DOTS], second[:_MAX_DOTS], ".", color=_BLUE, markersize=3, alpha=0.5)
    _add_legend(ax, {f"correlation {np.corrcoef(first, second)[0, 1]:.3f}": dots})
    return ax


def tail(values: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the share of the variance that the most extreme values carry, beside that of a normal sample.

    If the curve starts high, the variance rests on a few values, and so does the error bar. The dotted line is at
    their effective number, (Σd²)²/Σd⁴ for deviations d from the mean. Below 20, that turns ``ok`` false in a large
    sample.

    Args:
        values: The observations, of shape (n,).
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> ax = vr.plot.tail(np.arange(1000) < 4)
        >>> ax.get_legend().get_texts()[-1].get_text()
        'it rests on about 4'
    """
    (x,) = _to_vectors(values=values)
    if len(x) < 2 or np.ptp(x) == 0:
        raise ValueError("`values` must vary, or there is no variance to show.")
    squares = np.sort(((x - x.mean()) / np.ptp(x)) ** 2)[::-1]
    normal_squares = special.ndtri((np.arange(len(x)) + 0.5) / (2 * len(x))) ** 2
    effective_count = squares.sum() ** 2 / (squares**2).sum()
    counts = np.unique(np.geomspace(1, len(x), 400).round().astype(int))
    shares, normal_shares = (np.cumsum(each)[counts - 1] / each.sum() for each in (squares, normal_squares))
    ax = _prepare_axes(ax, "the most extreme values", "share of the variance")
    entries = {
        "these values": ax.semilogx(counts, shares, color=_BLUE)[0],
        "a normal sample": ax.semilogx(counts, normal_shares, "--", color=_GREY)[0],
        f"it rests on about {effective_count:,.0f}": ax.axvline(effective_count, color=_RED, linestyle=":"),
    }
    ax.set_ylim(0, 1.02)
    _add_legend(ax, entries, "above")
    return ax


def welch(
    series: ArrayLike,
    windows: Sequence[int] | None = None,
    *,
    warmup: float | None = None,
    label: str = "output",
    ax: Axes | None = None,
) -> Axes:
    """Draw Welch's curves, from which the warm-up (burn-in) can be judged by eye.

    Each is the mean over replications, averaged over steps j − w … j + w for a window w. The warm-up is over where
    the curves level off.

    Args:
        series: One run of shape (steps,), or runs of shape (replications, steps).
        windows: The half-widths w. The default is a thousandth, a hundredth and a twentieth of the steps.
        warmup: A number of steps, drawn as a line if it is given.
        label: The output's name, for the vertical axis.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np, jaxvr as vr
        >>> runs = 5 * 0.9 ** np.arange(200) + np.random.default_rng(0).normal(size=(4, 200))
        >>> ax = vr.plot.welch(runs, [5], warmup=40)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['window 5', 'warm-up 40']

    References:
        Welch (1983), "The statistical analysis of simulation results", in Computer Performance Modeling Handbook.
    """
    runs = as_runs(series)
    steps = runs.shape[1]
    if windows is None:
        windows = sorted({steps // 1000, steps // 100, steps // 20})
    styles = [(_BLUE, 1.1, "-"), ("black", 1.6, "-."), (_GREEN, 1.6, ":")]
    if len(windows) >= 3:  # The first curve is the noisiest, and would hide the others.
        styles.insert(0, (_LIGHT_GREY, 0.7, "-"))
    ax = _prepare_axes(ax, "step", f"{label}, moving average")
    entries = {}
    for window, (colour, width, dashes) in zip(windows, itertools.cycle(styles)):
        curve = np.asarray(truncation.welch(runs, window))
        (line,) = ax.plot(np.arange(1, len(curve) + 1), curve, dashes, color=colour, linewidth=width)
        entries[f"window {window:,}"] = line
    if warmup is not None:
        entries[f"warm-up {int(warmup):,}"] = ax.axvline(int(warmup), color=_RED, linestyle="--")
    _add_legend(ax, entries, "above")
    return ax


def mse(transient: Transient, budget: int, *, ax: Axes | None = None) -> Axes:
    """Draw the mean squared error over the number of replications and the warm-up, at a fixed budget.

    The shading is ``transient.mse`` divided by its least value, and a star marks ``transient.plan(budget)``.

    Args:
        transient: The output's initial bias and autocorrelation.
        budget: The number of steps in all replications together.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import jaxvr as vr
        >>> ax = vr.plot.mse(vr.Transient(kappa=9.0, beta=0.9, sigma2=1.0, rho=0.5), budget=300)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('replications', 'warm-up steps')
    """
    best = transient.plan(budget)
    time_constant = 1 / max(1 - float(transient.beta), 1 / budget)
    max_warmup = min(int(max(4 * best.warmup, 10 * time_constant)), budget - 1)
    max_replications = min(max(int(budget / time_constant), 2 * best.replications), budget)
    replications = np.unique(np.geomspace(1, max_replications, 60).astype(int))
    warmups = np.unique(np.geomspace(1, max_warmup + 1, 80).astype(int))[:, None] - 1
    steps = budget // replications
    errors = np.where(warmups < steps, transient.mse(steps, np.minimum(warmups, steps - 1), replications), np.nan)

    ax = _prepare_axes(ax, "replications", "warm-up steps")
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    levels = [1, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10]
    norm = _import_matplotlib("colors").BoundaryNorm(levels, 256, extend="max")
    ratios = np.maximum(errors / best.mse, 1)
    shading = ax.contourf(replications, warmups[:, 0], ratios, levels, norm=norm, cmap="viridis_r", extend="max")
    ax.figure.colorbar(shading, ax=ax, label="MSE ÷ least MSE", format="%g")
    (star,) = ax.plot(
        best.replications, best.warmup, "*", color=_RED, markeredgecolor="black", markersize=13, clip_on=False
    )
    _add_legend(ax, {f"best: {best.replications:,} × {best.steps:,} steps, warm-up {best.warmup:,}": star}, "above")
    return ax


def history(tuning: Tuning, *, ax: Axes | None = None) -> Axes:
    """Draw the variance of one evaluation before each step of ``tune``, on a logarithmic axis.

    Args:
        tuning: The result of ``tune``.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxvr as vr
        >>> def family(u, slope):
        ...     return u[0] ** 2 - slope * (u[0] - 0.5)
        >>> tuning = vr.tune(jax.random.key(0), family, 0.0, dim=1, n=64, steps=5)
        >>> len(vr.plot.history(tuning).lines[0].get_ydata())
        5
    """
    ax = _prepare_axes(ax, "tuning step", "variance of one evaluation")
    variances = np.asarray(tuning.history)
    ax.semilogy(np.where(variances > 0, variances, np.nan), color=_BLUE)
    return ax
