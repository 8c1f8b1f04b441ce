"""Self-normalised importance sampling: the estimand of a model that returns an ``Unnormalized``.

The recorded rows are w and value·w, where w = exp(log_weight − log_scale), and the log scale is about the largest log
weight. The mean is their ratio, and the log normalizer is log_scale + log E[w].
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import library_settings, tree_stop_gradient, xp
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import MAX_LANES, Extent
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sampling.addressing import PointSource
from jaxvr.sources import preparation
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.recorders import describe, with_repeats_counted
from jaxvr.stats.analysis.statistic import Statistic, delta_method
from jaxvr.stats.diagnostics import THIN_VARIANCE, Diagnostic, Diagnostics, thin_variance
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.outputs import Controlled, Unnormalized
from jaxvr.stats.records.rows import refuse_wrapped_parts, scalar_log_weight
from jaxvr.stats.results.result import Estimate
from jaxvr.tracing.programs import Traced, uniforms_spec
from jaxvr.types import Alpha, Model, NDArray, PyTree, Scalar, StatisticFunction

_PILOT = 256  # points at most, from which the log scale is taken
_HEADROOM = 15.0  # a run whose log weights pass the log scale by more is repeated, with their true maximum
_CEILING = 30.0  # keeps such a run finite, so that its unused derivative is no NaN
_NO_WEIGHT = -1e30  # the log scale of a run in which every weight is zero


def is_unnormalized(model: Traced) -> bool:
    output = model.program.outputs
    return isinstance(output.value if isinstance(output, Controlled) else output, Unnormalized)


def estimate_mean(
    model: Traced,
    source: IndependentPoints,
    statistic: StatisticFunction | None,
    alpha: Alpha,
    measure: Callable[[Model, Mean], Readout],
) -> Estimate:
    """The estimate from ``measure(model, estimand)``, which is self-normalised if the model's output asks for that."""
    if not is_unnormalized(model):
        estimand = Mean(statistic)
        return answer(estimand, measure(model, estimand))
    normalized = SelfNormalized.of(statistic, alpha)
    return answer(normalized, measure_rescaled(model, source, lambda rescaled: measure(rescaled, normalized)))


@dataclasses.dataclass(frozen=True)
class Ratio:
    """The self-normalised means, or a user's statistic of them."""

    statistic: StatisticFunction | None = None

    def __call__(self, means: tuple[Array, PyTree]) -> PyTree:
        weight, weighted = means
        normalized = jax.tree.map(lambda leaf: leaf / weight, weighted)
        return normalized if self.statistic is None else self.statistic(normalized)


@dataclasses.dataclass(frozen=True)
class SelfNormalized(Mean):
    """Its ``statistic`` is a ``Ratio``."""

    @classmethod
    def of(cls, statistic: StatisticFunction | None, alpha: Alpha = "regression") -> "SelfNormalized":
        if not isinstance(alpha, str):
            raise ValueError('With an Unnormalized, `alpha` must be "regression" or "crossfit": its scale is unknown.')
        return cls(Ratio(None if statistic is None else checks.function("statistic", statistic)))

    @classmethod
    def behind(cls, result: OutputLayout, double: bool) -> "SelfNormalized":
        """The estimand of a saved result that has no statistic."""
        recorded = dataclasses.replace(
            result,
            tree=jax.tree.structure((0, result.tree.unflatten(range(len(result.shapes))))),
            shapes=((), *result.shapes),
            discrete=(False, *result.discrete),
            complex=(False, *result.complex),
            joint=True,
        )
        return cls(Statistic(Ratio(), recorded, double))

    @property
    def is_plain(self) -> bool:
        """Whether it holds no function of the user's."""
        return isinstance(self.statistic, Statistic) and self.statistic.function == Ratio()

    def read(self, means: Readout) -> Readout:
        # Kish's (Σw)²/Σw² is n over one plus the weights' squared coefficient of variation.
        n = xp.asarray(means.evidence.moments.sums.size.sum() * means.evidence.k, dtype=float_dtype())
        variation = safe_divide(means.stderr[0], means.mean[0]) ** 2 * n * means.variance_reduction[0]
        share = tree_stop_gradient(xp.where(means.mean[0] > 0, 1 / (1 + xp.nan_to_num(variation)), 0))
        means = _blame_weights(means, few=share < 0.5)
        ratio = super().read(means)
        ess = xp.broadcast_to(n * share, ratio.mean.shape)
        return dataclasses.replace(ratio, ess=ess, log_normalizer=_log_normalizer(means, n * share))


def _blame_weights(means: Readout, few: NDArray) -> Readout:
    """Where ``few`` weights carry the sum, that is the likeliest cause of a variance that rests on too little."""
    flags = {diagnostic: means.raised(diagnostic) & ~few for diagnostic in THIN_VARIANCE}
    return means.flag(flags | {Diagnostic.FEW_WEIGHTS: thin_variance(means.diagnostics) & few})


def _log_normalizer(means: Readout, ess: NDArray) -> Readout:
    of_weight: Diagnostics = {
        diagnostic: flags[:1] if flags.shape == means.mean.shape and diagnostic != Diagnostic.WRONG_MEAN else flags
        for diagnostic, flags in means.diagnostics.items()
        if diagnostic != Diagnostic.TOLERANCE_NOT_MET
    }
    scaled = delta_method(dataclasses.replace(means, diagnostics=of_weight), lambda both: jnp.log(both[0]))
    assert means.evidence.log_scale is not None
    mean = scaled.mean + means.evidence.log_scale
    return dataclasses.replace(
        scaled,
        mean=mean,
        rounding=scaled.rounding + np.finfo(float_dtype()).eps * xp.abs(tree_stop_gradient(mean)),
        ess=xp.reshape(ess, (1,)),
        layout=dataclasses.replace(scaled.layout, derived=True),
    ).flag({Diagnostic.CANCELLATION: False})  # a logarithm near zero has cancelled nothing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rescaled:
    """A model that returns (w, value·w) in place of an ``Unnormalized``."""

    model: Traced
    log_scale: Scalar

    def __call__(self, u: Array) -> PyTree:
        output = self.model(u)
        value, log_weight = output.value if isinstance(output, Controlled) else output
        refuse_wrapped_parts(value)
        weight = jnp.exp(jnp.minimum(scalar_log_weight(log_weight) - self.log_scale, _CEILING))
        rows = weight, jax.tree.map(lambda leaf: leaf * weight, value)
        return output._replace(value=rows) if isinstance(output, Controlled) else rows


@library_settings()
def measure_rescaled(model: Traced, source: IndependentPoints, measure: Callable[[Rescaled], Readout]) -> Readout:
    """``measure`` of the model, with a log scale that suits the source's points.

    The scale comes from the first few of them. If the run then meets a far larger weight, it is repeated.
    """

    def at_scale(log_scale: NDArray) -> Readout:
        means = measure(Rescaled(model, log_scale))
        return dataclasses.replace(means, evidence=means.evidence._replace(log_scale=log_scale))

    pilot = min(_PILOT, max(source.n // 32, 1))
    first = at_scale(_largest_log_weight(model, source, pilot, np.int32(pilot)))

    def repeated() -> Readout:
        most = min(source.evaluations, MAX_LANES)
        count = xp.minimum(xp.asarray(first.n, dtype=float_dtype()), most).astype(np.int32)
        return at_scale(_largest_log_weight(model, source, most, count))

    def overflows(means: Readout) -> NDArray:
        moments = tree_stop_gradient(means.evidence.moments)
        return moments.frame.shift[means.layout.q] + moments.peak[means.layout.q] > np.exp(_HEADROOM)

    if checks.is_traced(first):
        means = lax.cond(overflows(first), repeated, lambda: first)
    else:
        means = with_repeats_counted(repeated(), model, 2 * first.n) if overflows(first) else first
    return means.flag({Diagnostic.FEW_WEIGHTS: means.raised(Diagnostic.FEW_WEIGHTS) | overflows(means)})


def _largest_log_weight(model: Traced, source: IndependentPoints, most: int, count: Scalar) -> NDArray:
    """Among the first ``count`` points, of which there can be ``most``."""
    points = preparation.point_source(source.key, source.sampler, source.dim)
    _, footprint = describe(preparation.TracedModel(Rescaled(model, np.float32(0))), uniforms_spec(source.dim))
    body = _LogWeights(Cost(footprint))
    above_zero, below_zero = sum_lanes(body, (points, tree_stop_gradient(model)), Extent(most), count).largest
    largest = xp.where(above_zero > 0, above_zero, 1 - 1 / below_zero)
    return xp.where(xp.isfinite(largest), largest, _NO_WEIGHT).astype(float_dtype())


@dataclasses.dataclass(frozen=True)
class _LogWeights:
    """A body for the largest log weight x. Lanes keep the largest of positive terms only: x⁺, and 1/(1 + x⁻)."""

    load: Cost

    def __call__(self, backend: Backend, inputs: tuple[PointSource, Traced], lanes: Array, live: Array) -> Terms:
        points, model = inputs

        def log_weight(lane: Array) -> Array:
            group = lax.div(lane, np.int32(points.k)).astype(np.uint32)
            output = model(points.group((np.uint32(0), group), backend.keep)(lax.rem(lane, np.int32(points.k))))
            return scalar_log_weight((output.value if isinstance(output, Controlled) else output).log_weight)

        x = backend.lanes(log_weight, lanes)
        x = jnp.where(live & ~jnp.isnan(x), x, -jnp.inf)
        return Terms(largest=(jnp.maximum(x, 0).max(), (1 / (1 + jnp.maximum(-x, 0))).max()))
