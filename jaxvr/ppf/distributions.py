"""Any of SciPy's distributions, as a table."""

import dataclasses
import time
import warnings
from typing import Any

import numpy as np

from jaxvr.numerics import float_dtype
from jaxvr.ppf import integrated
from jaxvr.ppf.discrete import thresholds
from jaxvr.ppf.stepped import Stepped
from jaxvr.ppf.tables import Smooth

_SLOW, _PATIENCE = 5e-4, 30  # seconds: for one quantile, and for a whole table
_KNOTS = 3200  # quantiles that the coarsest table takes
_EXACT = 2**17  # values on each side of the median that are listed one by one
_FINE = 2.0**-12  # beyond those, neighbours share one entry within this part of their distance


def from_scipy(distribution: Any) -> Any:
    """The quantile function ``u -> x`` of a frozen SciPy distribution, such as ``scipy.stats.skewnorm(4)``.

    It is monotone, differentiable in u, and a pytree. It reads a table that is built now, in the
    working precision, so make it once and outside the model. Its attribute ``error`` is the largest
    relative error found: in x, or in the tail's probability if that is less. The table reaches the ends
    of the samplers' grid, and holds its last value beyond them. Where SciPy's quantiles are slow, they come
    from the density instead; if that is slow too, the distribution is refused.
    """
    from scipy import stats  # slow to import, and the caller has done so

    names = ("ppf", "isf") if hasattr(distribution, "ppf") else ("icdf", "iccdf")
    if not all(callable(getattr(distribution, name, None)) for name in (*names, "support")):
        raise TypeError(f"`distribution` must be one such as scipy.stats.skewnorm(4), got {distribution!r}.")
    lower, upper = (getattr(distribution, name) for name in names)
    try:
        median = lower(0.5)
    except TypeError as error:
        raise TypeError(f"`distribution` must be frozen: call it with its parameters first ({error}).") from None
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"`distribution` must have one valid value for each parameter, but its median is {median}.")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # what goes wrong far out shows in the table's error
        if isinstance(getattr(distribution, "dist", None), stats.rv_discrete):
            whole, shift = _unshifted(distribution)
            return _discrete(whole, float(whole.ppf(0.5)), shift)
        if hasattr(distribution, "pmf") and distribution.pmf(median) > 0:
            return _discrete(distribution, float(median))
        lower, upper, lost = _quick(distribution, lower, upper, float(median))
        table = Smooth.of(lower, upper, distribution.pdf, distribution.support(), np.finfo(float_dtype()).nmant + 1)
        table = dataclasses.replace(table, error=max(table.error, lost))
    if not table.error < 0.05:
        raise ValueError(
            f"SciPy's quantiles of this distribution fail, jump or overflow {float_dtype()} in the tails, "
            f"so a table would be off by {table.error:.2g}. Truncate the distribution, or use float64."
        )
    return table


def _timed(function: Any, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Its values, and the processor's seconds for each."""
    began = time.thread_time()
    return function(points), (time.thread_time() - began) / len(points)


def _quick(distribution: Any, lower: Any, upper: Any, median: float) -> tuple[Any, Any, float]:
    """The quantiles of both tails and their error: SciPy's own, or where those are slow, the integrated density's."""
    (low, high), each = _timed(lower, np.array([0.25, 0.75]))
    if each < _SLOW or _timed(lower, np.array([0.3, 0.7]))[1] < _SLOW:  # a first call may be slow by itself
        return lower, upper, 0.0
    quick = _timed(distribution.pdf, np.linspace(low, high, 32))[1] * (integrated.POINTS + 4 * _KNOTS) < _PATIENCE
    if quick:
        sides = [integrated.one_side(distribution.pdf, median, high - low, end) for end in distribution.support()]
        if (error := max(side[1] for side in sides)) < 1e-4:
            return sides[0][0], sides[1][0], error
    if each * _KNOTS > _PATIENCE:
        raise ValueError(
            f"SciPy takes {each:.2g} s for each quantile of this distribution, and its density "
            f"{'does not integrate to 1' if quick else 'is slow too'}, so a table would take too long. Draw from it "
            "with a formula, or give `ppf.empirical` a large sample."
        )
    return lower, upper, 0.0


def _unshifted(frozen: Any) -> tuple[Any, float]:
    """The distribution at loc = 0, and its loc. SciPy's own mass function misses values that the shift has rounded."""
    family, options = frozen.dist, dict(frozen.kwds)
    shapes, rest = frozen.args[: family.numargs], frozen.args[family.numargs :]
    shift = options.pop("loc", rest[0] if rest else 0)
    return family(*shapes, **options), float(shift)


def _discrete(distribution: Any, median: float, shift: float = 0) -> Stepped:
    family, (low, high) = getattr(distribution, "dist", distribution), distribution.support()
    if hasattr(family, "xk"):
        values, mass, error = family.xk + (low - family.xk[0]), family.pk, 0.0
    else:
        far = np.floor(_EXACT * (1 + _FINE) ** np.arange(np.log(np.finfo(np.float32).max / 2**30) / _FINE))
        distances = np.concatenate([np.arange(1, _EXACT), far])
        edges = np.unique(np.clip(median + np.concatenate([-distances, [0], distances]), low, high + 1))
        values, widths = edges[:-1] + np.diff(edges) // 2, np.diff(edges)
        # Each stretch of whole numbers stands at its middle, which lies between two of them if it is even.
        mass = np.nan_to_num(distribution.pmf(values) + distribution.pmf(values - (widths % 2 == 0))) * widths / 2
        beyond = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])
        kept = (beyond > np.finfo(float_dtype()).eps / 2**24) & (mass > 0)
        values, mass, error = values[kept], mass[kept], _FINE / 2 * bool((widths[kept] > 1).any())
    if abs(mass.sum() - 1) > 1e-5:
        raise ValueError(f"The probabilities of this distribution sum to {mass.sum():.6g} within the range of float32.")
    mass = mass / mass.sum()
    return Stepped.of(values + shift, thresholds(np.cumsum(mass), np.append(np.cumsum(mass[:0:-1])[::-1], 0)), error)
