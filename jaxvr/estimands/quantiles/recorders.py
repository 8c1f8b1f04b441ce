"""What quantiles and expected shortfall record of a model's output."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import tree_stop_gradient
from jaxvr.numerics import float_dtype
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.outputs import Controlled, Weighted
from jaxvr.stats.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced
from jaxvr.types import NDArray, PyTree, Scalar

TIE = 4  # roundings, within which two values are the same


class Outcome(NamedTuple):
    """A model's output, with its values as a vector and apart from its weight and its controls."""

    values: NDArray
    log_weight: Scalar
    layout: OutputLayout
    output: PyTree

    @classmethod
    def of(cls, output: PyTree) -> "Outcome":
        inner = output.value if isinstance(output, Controlled) else output
        weighted = isinstance(inner, Weighted)
        values, _, layout = to_rows(inner.value if weighted else inner)
        if any(layout.complex):
            raise TypeError("Complex numbers have no order, and so no quantiles. Return their parts or their modulus.")
        return cls(values, inner.log_weight if weighted else 0.0, layout, output)

    def record(self, value: PyTree) -> Rows:
        """The rows of another value, with this output's weight and controls."""
        return to_rows(_with_value(self.output, value), weights=True)


def _with_value(output: PyTree, value: PyTree) -> PyTree:
    if isinstance(output, Controlled | Weighted):
        return output._replace(value=_with_value(output.value, value))
    return value


class Pathwise(NamedTuple):
    """A model whose numbers act only through their pathwise derivative, so that none of its discontinuities moves.

    It is f(θ₀) + f′(θ₀)·(θ − θ₀), where θ₀ has the value of θ and no derivative.
    """

    model: Traced
    anchor: Traced

    @classmethod
    def of(cls, model: Traced) -> "Pathwise":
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

    model: Traced | Pathwise
    marks: Array
    upper: Array  # for each q, whether the upper tail is the nearer

    def rows(self, u: Array) -> Rows:
        outcome = Outcome.of(self.model(u))
        values = outcome.values[:, None]
        past = (values > self.marks) == self.upper[:, None, None]
        return outcome.record(jnp.where(jnp.isnan(values), jnp.nan, past.astype(float_dtype())))


class Excess(NamedTuple):
    """(value − x)⁺/(1 − q), for quantiles x of shape (q, p)."""

    model: Traced
    x: Array
    q: Array

    def rows(self, u: Array) -> Rows:
        outcome = Outcome.of(self.model(u))
        return outcome.record(jnp.maximum(outcome.values - self.x, 0) / (1 - self.q[:, None]))


class Ties(NamedTuple):
    """Whether each value is x, and the value where it is. Weights only weigh, and their derivative is left out."""

    model: Traced
    x: Array

    def rows(self, u: Array) -> Rows:
        outcome = Outcome.of(self.model(u))
        tied = abs(tree_stop_gradient(outcome.values) - self.x) <= TIE * np.finfo(float_dtype()).eps * abs(self.x)
        weight = tied * jnp.exp(tree_stop_gradient(outcome.log_weight))
        return to_rows(jnp.stack([weight, weight * jnp.where(tied, outcome.values, 0)]))
