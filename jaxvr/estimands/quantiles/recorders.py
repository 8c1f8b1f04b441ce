"""What quantiles and expected shortfall record of a model's output."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient
from jaxvr.numerics import float_dtype
from jaxvr.stats.records.estimated_means import with_plain_means
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.outputs import Controlled, Weighted
from jaxvr.stats.records.rows import Rows, hold_constant, to_rows
from jaxvr.tracing.programs import Traced
from jaxvr.types import Model, NDArray, PyTree, Scalar

TIE = 4  # roundings, within which two values are the same


class Outcome(NamedTuple):
    """A model's output, with its values as a vector and apart from its weight and its controls."""

    values: NDArray
    log_weight: Scalar
    layout: OutputLayout
    output: PyTree

    @classmethod
    def of(cls, output: PyTree) -> "Outcome":
        output = with_plain_means(output)
        inner = output.value if isinstance(output, Controlled) else output
        weighted = isinstance(inner, Weighted)
        values, _, layout = to_rows(inner.value if weighted else inner)
        if any(layout.complex):
            raise TypeError("Complex numbers have no order, and so no quantiles. Return their parts or their modulus.")
        return cls(values, inner.log_weight if weighted else 0.0, layout, output)

    def record(self, value: Array, centre: NDArray | None) -> Rows:
        """The rows of another value, less any ``centre``, with this output's weight and controls."""
        return to_rows(_with_value(self.output, value if centre is None else value - centre), weights=True)


def _with_value(output: PyTree, value: PyTree) -> PyTree:
    if isinstance(output, Controlled | Weighted):
        return output._replace(value=_with_value(output.value, value))
    return value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Normalized:
    """A model that returns a ``Weighted`` in place of an ``Unnormalized``, given an estimate of its log normalizer.

    That estimate has an error, so a recorder must subtract a ``centre`` near its mean. The weighted mean of what is
    left is near zero, and then hardly depends on the normalizer.
    """

    model: Traced
    log_scale: PyTree
    log_mean_weight: Array  # on that scale; their sum would lose digits

    def __call__(self, u: Array) -> PyTree:
        output = self.model(u)
        value, log_weight = output.value if isinstance(output, Controlled) else output
        weighted = Weighted(value, (log_weight - self.log_scale) - self.log_mean_weight)
        return output._replace(value=weighted) if isinstance(output, Controlled) else weighted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pathwise:
    """A model whose numbers act only through their pathwise derivative, so that none of its discontinuities moves.

    It is f(θ₀) + f′(θ₀)·(θ − θ₀), where θ₀ has the value of θ and no derivative.
    """

    model: Model
    anchor: Model

    @classmethod
    def of(cls, model: Model) -> "Pathwise":
        return cls(model, tree_stop_gradient(model))

    def __call__(self, u: Array) -> PyTree:
        numbers = jax.tree.leaves(self.model)
        anchors, structure = jax.tree.flatten(self.anchor)
        floats = [j for j, x in enumerate(anchors) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

        def evaluate(*varied: Array) -> PyTree:
            given = dict(zip(floats, varied, strict=True))
            return jax.tree.unflatten(structure, [given.get(j, x) for j, x in enumerate(anchors)])(u)

        # An infinite number is a bound, and does not move.
        steps = [jnp.where(jnp.isfinite(anchors[j]), numbers[j] - anchors[j], 0) for j in floats]
        output, change = jax.jvp(evaluate, [jnp.asarray(anchors[j]) for j in floats], steps)
        return jax.tree.map(lambda x, dx: x if dx.dtype == jax.dtypes.float0 else x + dx, output, change)


class Indicators(NamedTuple):
    """Whether each value lies past each of its ``marks``, shape (q, p, marks), toward the nearer tail."""

    model: Model
    marks: Array
    upper: Array  # for each q, whether the upper tail is the nearer
    centre: NDArray | None = None  # to subtract from each indicator; see ``Normalized``

    def rows(self, u: Array) -> Rows:
        outcome = Outcome.of(self.model(u))
        values = outcome.values[:, None]
        past = (values > self.marks) == self.upper[:, None, None]
        return outcome.record(jnp.where(jnp.isnan(values), jnp.nan, past.astype(float_dtype())), self.centre)


def indicators(model: Model, marks: Array, q: Array) -> Indicators:
    """For a ``Normalized`` model they are centred on the probability that each quantile's tail has."""
    is_normalized = isinstance(model.model if isinstance(model, Pathwise) else model, Normalized)
    centre = tree_stop_gradient(jnp.minimum(q, 1 - q))[:, None, None] if is_normalized else None
    return Indicators(model, marks, q > 0.5, centre)


class Excess(NamedTuple):
    """(value − x)⁺/(1 − q), for quantiles x of shape (q, p)."""

    model: Model
    x: Array
    q: Array
    centre: NDArray | None = None

    def rows(self, u: Array) -> Rows:
        outcome = Outcome.of(self.model(u))
        return outcome.record(jnp.maximum(outcome.values - self.x, 0) / (1 - self.q[:, None]), self.centre)


class Ties(NamedTuple):
    """Whether each value is x, and the value where it is; then the same for a window of ``half_width`` around x.

    Weights only weigh, and their derivative is left out.
    """

    model: Model
    x: Array
    half_width: Array

    def rows(self, u: Array) -> Rows:
        outcome = Outcome.of(self.model(u))
        distance = abs(hold_constant(outcome.values) - self.x)
        rounding = TIE * np.finfo(float_dtype()).eps * abs(self.x)
        near = jnp.stack([distance <= rounding, distance <= self.half_width])
        weight = near * jnp.exp(hold_constant(outcome.log_weight))
        return to_rows(jnp.stack([weight, weight * jnp.where(near, outcome.values, 0)], 1))
