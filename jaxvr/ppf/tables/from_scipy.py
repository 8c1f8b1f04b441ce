"""Any of SciPy's distributions, as a table."""

import dataclasses
import time
import warnings
from typing import Any, TypeAlias

import numpy as np

from jaxvr.numerics import float_dtype
from jaxvr.ppf.tables.continuous import ContinuousTable, HostDistribution, HostFunction
from jaxvr.ppf.tables.density import DENSITY_EVALUATIONS, integrate_side
from jaxvr.ppf.tables.discrete import DiscreteTable

# A frozen distribution of SciPy's older interface, or a random variable of its newer one. They share no base class.
ScipyDistribution: TypeAlias = Any

_SLOW_QUANTILE_SECONDS = 5e-4
_MAX_TABLE_SECONDS = 30
_COARSEST_KNOTS = 3200  # the number of quantiles that the coarsest table takes
# This many values on each side of a discrete median are listed one by one.
_EXACT_VALUES = 2**17
# Beyond those, neighbouring values share an entry if they lie within this fraction of their distance from the median.
_BIN_WIDTH = 2.0**-12


def from_scipy(distribution: ScipyDistribution) -> ContinuousTable | DiscreteTable:
    """The quantile function of any SciPy distribution, as a JAX function of uniforms.

    It reads a table that is built now, in the working precision, so make it once and outside the model. The table
    reaches the ends of the samplers' grid, and holds its last value beyond them. Where SciPy's quantiles are slow,
    they come from the density instead. If that is slow too, the distribution is refused.

    Args:
        distribution: a frozen distribution with one value for each parameter, continuous or discrete, such as
            ``scipy.stats.skewnorm(4)``.

    Returns:
        A monotone function ``u -> x`` that is a pytree, and can be differentiated in u. Its attribute ``error`` is
        the largest relative error found: in x, or in the tail's probability if that is less.

    Example:
        >>> from scipy import stats
        >>> from jaxvr import ppf
        >>> gumbel = ppf.from_scipy(stats.gumbel_r())
        >>> print(f"{gumbel(0.5):.4f}", gumbel.error < 1e-6)
        0.3665 True

    References:
        Fritsch and Carlson (1980), Monotone piecewise cubic interpolation.

        Chen and Asau (1974), On generating random variates from an empirical distribution.
    """
    from scipy import stats  # It is slow to import, but the caller has done so already.

    names = ("ppf", "isf") if hasattr(distribution, "ppf") else ("icdf", "iccdf")
    if not all(callable(getattr(distribution, name, None)) for name in (*names, "support")):
        raise TypeError(f"`distribution` must be one such as scipy.stats.skewnorm(4), got {distribution!r}.")
    lower_quantile, upper_quantile = (getattr(distribution, name) for name in names)
    try:
        median = lower_quantile(0.5)
    except TypeError as error:
        raise TypeError(f"`distribution` must be frozen: call it with its parameters first ({error}).") from None
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"`distribution` must have one valid value for each parameter, but its median is {median}.")

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # What goes wrong far out shows in the table's error.
        if isinstance(getattr(distribution, "dist", None), stats.rv_discrete):
            unshifted, shift = _split_off_location(distribution)
            return _tabulate_discrete(unshifted, float(unshifted.ppf(0.5)), shift)
        if hasattr(distribution, "pmf") and distribution.pmf(median) > 0:
            return _tabulate_discrete(distribution, float(median))
        functions = HostDistribution(lower_quantile, upper_quantile, distribution.pdf, distribution.support())
        return _tabulate_continuous(functions, float(median))


def _tabulate_continuous(distribution: HostDistribution, median: float) -> ContinuousTable:
    distribution, integration_error = _with_fast_quantiles(distribution, median)
    table = ContinuousTable.build(distribution, octaves=np.finfo(float_dtype()).nmant + 1)
    table = dataclasses.replace(table, error=max(table.error, integration_error))
    if not table.error < 0.05:
        raise ValueError(
            f"SciPy's quantiles of this distribution fail, jump or overflow {float_dtype()} in the tails, "
            f"so a table would be off by {table.error:.2g}. Truncate the distribution, or use float64."
        )
    return table


def _time_calls(function: HostFunction, points: np.ndarray) -> tuple[np.ndarray, float]:
    """The function's values, and the processor's seconds for each."""
    start = time.thread_time()
    values = function(points)
    return values, (time.thread_time() - start) / len(points)


def _with_fast_quantiles(distribution: HostDistribution, median: float) -> tuple[HostDistribution, float]:
    """The distribution, with slow quantiles replaced by those of its integrated density, and the error that adds."""
    quartiles, quantile_seconds = _time_calls(distribution.lower_quantile, np.array([0.25, 0.75]))
    if quantile_seconds < _SLOW_QUANTILE_SECONDS:
        return distribution, 0.0
    # A first call may be slow by itself.
    _, second_try_seconds = _time_calls(distribution.lower_quantile, np.array([0.3, 0.7]))
    if second_try_seconds < _SLOW_QUANTILE_SECONDS:
        return distribution, 0.0

    low, high = quartiles
    _, density_seconds = _time_calls(distribution.density, np.linspace(low, high, 32))
    density_is_fast = density_seconds * (DENSITY_EVALUATIONS + 4 * _COARSEST_KNOTS) < _MAX_TABLE_SECONDS
    if density_is_fast:
        lower, lower_error = integrate_side(distribution.density, median, high - low, distribution.support[0])
        upper, upper_error = integrate_side(distribution.density, median, high - low, distribution.support[1])
        error = max(lower_error, upper_error)
        if error < 1e-4:
            return distribution._replace(lower_quantile=lower, upper_quantile=upper), error
    if quantile_seconds * _COARSEST_KNOTS > _MAX_TABLE_SECONDS:
        obstacle = "does not integrate to 1" if density_is_fast else "is slow too"
        raise ValueError(
            f"SciPy takes {quantile_seconds:.2g} s for each quantile of this distribution, and its density "
            f"{obstacle}, so a table would take too long. Draw from it with a formula, or give `ppf.empirical` "
            "a large sample."
        )
    return distribution, 0.0


def _split_off_location(frozen: ScipyDistribution) -> tuple[ScipyDistribution, float]:
    """The distribution at loc = 0, and its loc. SciPy's own mass function misses values that the shift has rounded."""
    family = frozen.dist
    options = dict(frozen.kwds)
    shapes = frozen.args[: family.numargs]
    after_shapes = frozen.args[family.numargs :]
    shift = options.pop("loc", after_shapes[0] if after_shapes else 0)
    return family(*shapes, **options), float(shift)


def _tabulate_discrete(distribution: ScipyDistribution, median: float, shift: float = 0) -> DiscreteTable:
    family: ScipyDistribution = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):  # It was made from a list of values and their probabilities.
        least, _ = distribution.support()
        values = family.xk + (least - family.xk[0])
        mass = family.pk
        error = 0.0
    else:
        values, mass, error = _bin_whole_numbers(distribution, median)
    if abs(mass.sum() - 1) > 1e-5:
        raise ValueError(f"The probabilities of this distribution sum to {mass.sum():.6g} within the range of float32.")
    return DiscreteTable.build(values + shift, mass / mass.sum(), error)


def _bin_whole_numbers(distribution: ScipyDistribution, median: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Values that stand for bins of whole numbers, the bins' probabilities, and the relative error of a value."""
    least, greatest = distribution.support()
    far_bins = np.log(np.finfo(np.float32).max / 2**30) / _BIN_WIDTH
    far_distances = np.floor(_EXACT_VALUES * (1 + _BIN_WIDTH) ** np.arange(far_bins))
    distances = np.concatenate([np.arange(1, _EXACT_VALUES), far_distances])
    edges = np.unique(np.clip(median + np.concatenate([-distances, [0], distances]), least, greatest + 1))
    widths = np.diff(edges)
    values = edges[:-1] + widths // 2
    # A bin's mass is taken at its middle, which lies between two whole numbers if its width is even.
    mass = np.nan_to_num(distribution.pmf(values) + distribution.pmf(values - (widths % 2 == 0))) * widths / 2
    nearer_tail = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])
    kept = (nearer_tail > np.finfo(float_dtype()).eps / 2**24) & (mass > 0)
    error = _BIN_WIDTH / 2 if (widths[kept] > 1).any() else 0.0
    return values[kept], mass[kept], error
