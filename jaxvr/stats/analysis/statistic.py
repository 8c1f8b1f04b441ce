"""A function of the means, by the delta method.

The run has kept the products of all its rows. So the function's linear part is itself a row whose sums follow from
those, and it is read off like any other: with its controls, its degrees of freedom and its diagnostics.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxvr import checks
from jaxvr.arrays import to_host, tree_stop_gradient, xp
from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.numerics import dot, float_dtype
from jaxvr.stats.analysis.expansion import Expansion, expand
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.diagnostics import Diagnostic, Diagnostics
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import to_rows
from jaxvr.stats.sums import reframing
from jaxvr.tracing.fingerprints import Fingerprint, fingerprint
from jaxvr.types import NDArray, PyTree, StatisticFunction

_DIGITS = 2.0**-10  # of a value; rounding beyond this, and beyond its error bar, has ruined it


@dataclasses.dataclass(frozen=True)
class Statistic:
    """A user's function of the means, as a result keeps it for merging.

    Two are equal if they compute the same, as a repeated lambda does.
    """

    function: StatisticFunction = dataclasses.field(compare=False)
    layout: OutputLayout  # of the means
    double: bool
    program: Fingerprint = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        try:
            with jax.enable_x64(self.double):
                means = jax.ShapeDtypeStruct((self.layout.p,), float_dtype())
                program = jax.make_jaxpr(lambda flat: self.function(self.layout.unflatten(flat)))(means)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "JAX must trace `statistic` to differentiate it. Write it with jax.numpy, not NumPy, math or `if`. "
                "It is a function of the means, and not of the sample."
            ) from error
        if any(map(_sorts_one_number, jaxprs.all_equations(program))):
            raise ValueError(
                "`statistic` takes a median or a quantile of a single mean, which is that mean. It is a function of "
                "the means, and not of the sample. Use jaxvr.quantile, or `quantile=` for output in hand."
            )
        object.__setattr__(self, "program", fingerprint(program))

    def __call__(self, means: PyTree) -> PyTree:
        return self.function(means)

    def __reduce__(self) -> tuple[type["Statistic"], tuple[StatisticFunction, OutputLayout, bool]]:
        """A fingerprint holds for one process, so a pickle makes it anew."""
        return Statistic, (self.function, self.layout, self.double)


def _sorts_one_number(eqn: JaxprEqn) -> bool:
    return primitives.name_of(eqn) == "sort" and jaxprs.in_avals(eqn)[0].shape[eqn.params["dimension"]] == 1


def delta_method(means: Readout, function: StatisticFunction) -> Readout:
    """The estimate of ``function`` of these means, in the precision that is in force. It keeps their evidence."""
    expansion, layout = _expand(function, means)
    if not checks.is_traced(expansion, means):
        expansion, means = to_host((expansion, means))
    layout = dataclasses.replace(layout, controls=means.layout.controls, discrete=(False,) * len(layout.shapes))
    linear = _read_linear_part(means, expansion, layout)

    # Only the spread of each row within a group is kept, and a gain would need their products.
    gain_is_known = (means.evidence.k == 1) & (not means.layout.weighted)
    gain = xp.where(gain_is_known, linear.variance_reduction, np.nan)
    outputs = expansion.value.shape
    return dataclasses.replace(
        linear,
        mean=expansion.value,
        stderr=_tied_to(linear.stderr, means.stderr),
        variance_reduction=_tied_to(gain, means.stderr),
        alpha=None if linear.alpha is None else _tied_to(linear.alpha, means.stderr),
        growth=xp.maximum(linear.growth, means.growth),
        diagnostics=_diagnose(means, linear, expansion),
        evidence=means.evidence,
        warmup=means.warmup,
        bias_ratio=None if means.bias_ratio is None else xp.broadcast_to(means.bias_ratio.max(), outputs),
        ess=None if means.ess is None else xp.broadcast_to(means.ess.min(), outputs),
        home=means.home,
    )


def _expand(function: StatisticFunction, means: Readout) -> tuple[Expansion, OutputLayout]:
    """The function around the means, and the layout of its outputs."""
    layouts = []

    def on_vector(flat: jax.Array) -> jax.Array:
        rows, _, layout = to_rows(function(means.layout.unflatten(flat)))
        layouts.append(layout)
        return rows

    return expand(on_vector, means.mean, means.stderr), layouts[0]


def _read_linear_part(means: Readout, expansion: Expansion, layout: OutputLayout) -> Readout:
    """The readout of the rows slopes·(the model's values)."""
    evidence = means.evidence
    auxiliary = means.layout.auxiliary_rows
    slopes = xp.pad(expansion.slopes, ((0, 0), (0, auxiliary)))
    # An auxiliary row has no slope, and its own scale is a unit that cannot overflow.
    units = xp.concatenate(
        [expansion.units, tree_stop_gradient(evidence.moments.frame.scale[means.layout.value_rows.stop :])]
    )
    projected = evidence._replace(
        moments=reframing.projected(evidence.moments, means.layout.q, slopes, units),
        alpha=None if evidence.alpha is None else dot(evidence.alpha / expansion.units, expansion.slopes.T),
    )
    return read_off(projected, layout, independent=False)


def _diagnose(means: Readout, linear: Readout, expansion: Expansion) -> Diagnostics:
    """What spoils a mean spoils a function of it. But a mean that is constant does no harm."""
    diagnostics = dict(linear.diagnostics)
    for diagnostic, flags in means.diagnostics.items():
        if diagnostic != Diagnostic.NO_VARIATION:
            diagnostics[diagnostic] = flags.any() | linear.raised(diagnostic)
    diagnostics[Diagnostic.NOT_FINITE] = diagnostics[Diagnostic.NOT_FINITE] | ~xp.isfinite(expansion.value)
    finite_means = ~means.raised(Diagnostic.NOT_FINITE).any()
    diagnostics[Diagnostic.NONLINEAR_STATISTIC] = ~expansion.nearly_linear & finite_means
    swamped = linear.rounding > xp.maximum(2 * linear.stderr, _DIGITS * xp.abs(expansion.value))
    diagnostics[Diagnostic.CANCELLATION] = swamped & (linear.stderr > 0)
    return diagnostics


def _tied_to(spread: NDArray, stderr: NDArray) -> NDArray:
    """``spread``, with a derivative that passes through that of the means' ``stderr`` and gains nothing from it.

    Boundary terms correct the derivative of a mean alone, and mark that of its ``stderr`` so that using it warns.
    The statistic's own spreads come from the moments, and would otherwise escape that warning.
    """
    if not checks.is_traced(stderr):
        return spread
    return spread + 0 * jnp.where(jnp.isfinite(stderr), stderr, 0).max()
