"""Matplotlib figures. Each function draws on ``ax``, or on new axes, and returns them.

Series differ in marker or line as well as in colour (Okabe and Ito's palette, safe for colour-blind
readers). Names are drawn as typed, never read as mathematics.
"""

import importlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from jaxvr.sources.in_hand.observations import optimal_alpha
from jaxvr.sources.warmup import truncation as _warmup
from jaxvr.sources.warmup.transient import Transient
from jaxvr.stats.result import Estimate

__all__ = ["alpha_curve", "control", "convergence", "history", "intervals", "methods", "mse", "pairs", "tail", "welch"]

_BLUE, _RED, _GREEN, _GREY = "#0072B2", "#D55E00", "#009E73", "#444444"
_COLOURS = (_BLUE, "#E69F00", _GREEN, "#CC79A7", "#56B4E9", _RED, "#000000")
_FIGURE = {"figsize": (6.4, 3.8), "layout": "constrained"}
_ABOVE = {"ncols": 4, "loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
_DOTS = 3000  # a scatter shows this many; what is fitted to it uses all


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib, or install jaxvr[plot].") from error


def _detached_axes() -> Any:
    """Axes that need no window, for saving to a file."""
    return _matplotlib("figure").Figure(**_FIGURE).subplots()


def _axes(ax: Any, x: str, y: str) -> Any:
    ax = _matplotlib("pyplot").subplots(**_FIGURE)[1] if ax is None else ax
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Any, entries: Mapping[Any, Any], **options: Any) -> Any:
    # The names go in afterwards, since Matplotlib drops one that starts with an underscore.
    legend = ax.legend(list(entries.values()), ["-"] * len(entries), fontsize="small", **options)
    for text, name in zip(legend.get_texts(), entries, strict=True):
        text.set(text=str(name), parse_math=False)
    return ax


def _vectors(**arrays: Any) -> list[np.ndarray]:
    vectors = [np.asarray(array, np.float64) for array in arrays.values()]
    if any(v.ndim != 1 or v.shape != vectors[0].shape or not np.isfinite(v).all() for v in vectors):
        shapes = ", ".join(f"`{name}` {v.shape}" for name, v in zip(arrays, vectors, strict=True))
        raise ValueError(f"Expected finite vectors of one length, got shapes {shapes}. Plot one output at a time.")
    return vectors


def _bars(result: Estimate, level: float) -> np.ndarray:
    if not isinstance(result, Estimate) or result._layout.p != 1:
        raise ValueError("Each result must be an Estimate of one number. Plot one output at a time.")
    return np.array([np.ravel(x) for x in (result.mean, *result.interval(level))], np.float64)


def intervals(trials: Mapping[str, Estimate], truth: float, *, level: float = 0.95, ax: Any = None) -> Any:
    """Each method's intervals over repeated trials (an ``Estimate`` from ``vmap`` over keys), and the truth."""
    ax = _axes(ax, "trials, by method", f"estimate and {100 * level:g}% interval")
    labels = []
    for j, (name, result) in enumerate(trials.items()):
        mean, low, high = _bars(result, level)
        x, covers = j + np.linspace(-0.42, 0.42, len(mean)), (low <= truth) & (truth <= high)
        hit = ax.vlines(x[covers], low[covers], high[covers], color=_COLOURS[4], linewidth=0.7)
        ax.vlines(x[~covers], low[~covers], high[~covers], color=_RED, linewidth=1.2)
        (miss,) = ax.plot(x[~covers], mean[~covers], "x", color=_RED, markersize=4)
        labels.append(f"{name}\n{covers.mean():.0%} cover")
    ax.set_xticks(range(len(labels)), labels, parse_math=False)
    entries = {"truth": ax.axhline(truth, color="black", linewidth=1), "covers": hit, "misses": miss}
    return _legend(ax, entries, **_ABOVE)


def methods(results: Mapping[str, Estimate], truth: float | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """One interval for each method, side by side, with its gain."""
    ax = _axes(ax, f"estimate and {100 * level:g}% interval", "method")
    labels = []
    for j, (name, result) in enumerate(results.items()):
        mean, low, high = _bars(result, level)[:, 0]
        ax.errorbar(mean, j, xerr=[[mean - low], [high - mean]], fmt="o", color=_BLUE, capsize=4, markersize=4)
        gain = float(np.ravel(result.variance_reduction)[0])
        labels.append(f"{name}\ngain {gain:,.0f}" if gain >= 100 else f"{name}\ngain {gain:.3g}")
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax if truth is None else _legend(ax, {"truth": ax.axvline(truth, color=_GREY, linestyle="--", linewidth=1)})


def convergence(results: Mapping[str, Sequence[Estimate]], *, ax: Any = None) -> Any:
    """Standard error against n on log axes, from each method's estimates at several n."""
    ax = _axes(ax, "model evaluations n", "standard error")
    entries = {}
    for (name, runs), colour, marker in zip(results.items(), itertools.cycle(_COLOURS), itertools.cycle("os^Dv<>P")):
        n, errors = _vectors(n=[run.n for run in runs], stderr=[run.stderr for run in runs])
        (entries[name],) = ax.loglog(n, errors, color=colour, marker=marker, markersize=4)
    return _legend(ax, entries, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def control(values: Any, controls: Any, *, ax: Any = None) -> Any:
    """Value against one control with the fitted line; for a two-valued value, the control's histograms."""
    y, c = _vectors(values=values, controls=controls)
    levels = np.unique(y)
    if len(levels) == 2:
        ax, bins = _axes(ax, "control", "count"), np.histogram_bin_edges(c, 40)
        styles: list[dict[str, Any]] = [
            {"color": _BLUE, "hatch": "//"},
            {"color": _COLOURS[1], "fill": True, "alpha": 0.6},
        ]
        counts = {f"value = {level:g}": np.histogram(c[y == level], bins)[0] for level in levels}
        return _legend(
            ax, {name: ax.stairs(n, bins, **style) for (name, n), style in zip(counts.items(), styles, strict=True)}
        )
    ax, alpha, ends = _axes(ax, "control", "value"), float(optimal_alpha(y, c)), np.array([c.min(), c.max()])
    ax.plot(c[:_DOTS], y[:_DOTS], ".", color=_BLUE, markersize=3, alpha=0.5)
    return _legend(
        ax, {f"least squares, α = {alpha:.4g}": ax.plot(ends, y.mean() - alpha * (ends - c.mean()), color=_RED)[0]}
    )


def alpha_curve(values: Any, controls: Any, *, ax: Any = None) -> Any:
    """The variance of value + α·control against α, with its minimum."""
    y, c = _vectors(values=values, controls=controls)
    ax, best, cov = _axes(ax, "α", "variance"), float(optimal_alpha(y, c)), np.cov(y, c)
    parabola = np.polynomial.Polynomial([cov[0, 0], 2 * cov[0, 1], cov[1, 1]])
    alphas = best + np.linspace(-1.4, 1.4, 201) * (abs(best) or 1)
    ax.plot(alphas, parabola(alphas), color=_BLUE)
    entries = {
        f"no control: {cov[0, 0]:.4g}": ax.axhline(cov[0, 0], color=_GREY, linestyle="--", linewidth=1),
        f"least: {parabola(best):.4g} at α = {best:.4g}": ax.plot(best, parabola(best), "o", color=_RED)[0],
    }
    ax.set_ylim(bottom=0)
    return _legend(ax, entries, loc="upper center")


def pairs(values: Any, *, ax: Any = None) -> Any:
    """The two values of each antithetic pair against each other, from shape (pairs, 2)."""
    values = np.asarray(values)
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(f"`values` must have shape (pairs, 2), got {values.shape}.")
    first, second = _vectors(first=values[:, 0], second=values[:, 1])
    ax, rho = _axes(ax, "f(U)", "f(1 − U)"), np.corrcoef(first, second)[0, 1]
    (dots,) = ax.plot(first[:_DOTS], second[:_DOTS], ".", color=_BLUE, markersize=3, alpha=0.5)
    return _legend(ax, {f"correlation {rho:.3f}": dots})


def tail(values: Any, *, ax: Any = None) -> Any:
    """The share of the variance that the most extreme ``values`` carry, beside that of a normal sample.

    A curve that starts high rests on a few values, and so does its error bar. The dotted line is at
    (Σd²)²/Σd⁴, which below 20 turns ``ok`` false in a large sample.
    """
    (x,) = _vectors(values=values)
    if len(x) < 2 or np.ptp(x) == 0:
        raise ValueError("`values` must vary, or there is no variance to show.")
    squares = np.sort(((x - x.mean()) / np.ptp(x)) ** 2)[::-1]
    normal = special.ndtri((np.arange(len(x)) + 0.5) / (2 * len(x))) ** 2
    counts, events = (
        np.unique(np.geomspace(1, len(x), 400).round().astype(int)),
        squares.sum() ** 2 / (squares**2).sum(),
    )
    ax = _axes(ax, "the most extreme values", "share of the variance")
    curves = [np.cumsum(each)[counts - 1] / each.sum() for each in (squares, normal)]
    entries = {
        "these values": ax.semilogx(counts, curves[0], color=_BLUE)[0],
        "a normal sample": ax.semilogx(counts, curves[1], "--", color=_GREY)[0],
        f"it rests on about {events:,.0f}": ax.axvline(events, color=_RED, linestyle=":"),
    }
    ax.set_ylim(0, 1.02)
    return _legend(ax, entries, **_ABOVE)


def welch(
    series: Any, windows: Sequence[int] | None = None, *, warmup: Any = None, label: str = "output", ax: Any = None
) -> Any:
    """Welch's curves of runs (replications, steps) for several windows, and the cut at ``warmup``."""
    runs = _warmup.as_runs(series)
    steps = runs.shape[1]
    windows = sorted({steps // 1000, steps // 100, steps // 20}) if windows is None else windows
    ax, entries = _axes(ax, "step", f"{label}, moving average"), {}
    styles = [("#BBBBBB", 0.7, "-"), (_BLUE, 1.1, "-"), ("black", 1.6, "-."), (_GREEN, 1.6, ":")]
    for window, (colour, width, line) in zip(windows, itertools.cycle(styles[len(windows) < 3 :])):
        curve = np.asarray(_warmup.welch(runs, window))
        (entries[f"window {window:,}"],) = ax.plot(
            np.arange(1, len(curve) + 1), curve, line, color=colour, linewidth=width
        )
    if warmup is not None:
        entries[f"warm-up {int(warmup):,}"] = ax.axvline(int(warmup), color=_RED, linestyle="--")
    return _legend(ax, entries, **_ABOVE)


def mse(transient: Transient, budget: int, *, ax: Any = None) -> Any:
    """The mean squared error over replications and warm-up at a fixed budget, with the best plan."""
    best = transient.plan(budget)
    memory = 1 / max(1 - float(transient.beta), 1 / budget)  # the transient's time constant
    longest = min(int(max(4 * best.warmup, 10 * memory)), budget - 1)
    most = min(max(int(budget / memory), 2 * best.replications), budget)
    counts = np.unique(np.geomspace(1, most, 60).astype(int))
    warmups = np.unique(np.geomspace(1, longest + 1, 80).astype(int))[:, None] - 1
    steps = budget // counts
    errors = np.where(warmups < steps, transient.mse(steps, np.minimum(warmups, steps - 1), counts), np.nan)
    ax = _axes(ax, "replications", "warm-up steps")
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    levels = [1, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10]
    norm = _matplotlib("colors").BoundaryNorm(levels, 256, extend="max")
    excess = np.maximum(errors / best.mse, 1)
    shading = ax.contourf(counts, warmups[:, 0], excess, levels, norm=norm, cmap="viridis_r", extend="max")
    ax.figure.colorbar(shading, ax=ax, label="MSE ÷ least MSE", format="%g")
    (star,) = ax.plot(
        best.replications, best.warmup, "*", color=_RED, markeredgecolor="black", markersize=13, clip_on=False
    )
    name = f"best: {best.replications:,} × {best.steps:,} steps, warm-up {best.warmup:,}"
    return _legend(ax, {name: star}, **_ABOVE)


def history(tuning: Any, *, ax: Any = None) -> Any:
    """The variance at each step of ``tune``."""
    ax, variances = _axes(ax, "tuning step", "variance of one evaluation"), np.asarray(tuning.history)
    ax.semilogy(np.where(variances > 0, variances, np.nan), color=_BLUE)
    return ax
