"""How the derivatives at one point are laid out in a record, and how a statistic's derivative is read from that.

With p outputs and d parameters, *derivatives* is a list of flat arrays: the values (p,), the Jacobian (p, d) and, for
second derivatives, the Hessian (p, d, d).
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxvr.arrays import xp
from jaxvr.estimands.derivatives.parameters import ParametricModel, shapes_of, split_axis
from jaxvr.numerics import dot, float_dtype
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.outputs import Controlled
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.types import NDArray, PyTree, StatisticFunction


@dataclasses.dataclass(frozen=True)
class RecordFormat:
    """What is recorded at each point.

    Attributes:
        layout: that of the model's output.
        tree, shapes: those of the parameters.
        order: 1 for a gradient, and 2 for a Hessian.
        for_statistic: whether all the flat derivatives are recorded, which the chain rule needs. Otherwise only the
            highest is, in the shape that the user gets.
    """

    layout: OutputLayout
    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    order: int
    for_statistic: bool

    @classmethod
    def of(cls, model: ParametricModel, layout: OutputLayout, order: int, for_statistic: bool) -> "RecordFormat":
        return cls(layout, jax.tree.structure(model.parameters), shapes_of(model.parameters), order, for_statistic)

    @property
    def num_parameters(self) -> int:
        return sum(map(math.prod, self.shapes))

    def record(self, derivatives: Sequence[NDArray]) -> PyTree:
        return list(derivatives) if self.for_statistic else self.shape_for_user(derivatives[-1], self.layout)

    def flatten(self, derivatives: Sequence[NDArray]) -> NDArray:
        """Return the record of some derivatives as one vector, in the order of a readout's means."""
        return to_rows(self.record(derivatives)).z

    def highest_derivative(self, means: NDArray) -> NDArray:
        """Pick the highest derivative from a vector in the order of a readout's means, as a flat array."""
        return means[_rows_of_highest_derivative(self)]

    def shape_for_user(self, derivative: NDArray, layout: OutputLayout) -> PyTree:
        """Give a flat derivative the structure that ``jax.jacobian`` or ``jax.hessian`` would."""
        by_parameter = split_axis(derivative, 1, self.tree, self.shapes)
        if self.order == 2:
            by_parameter = jax.tree.map(lambda part: split_axis(part, -1, self.tree, self.shapes), by_parameter)
        return nest_in_outputs(by_parameter, layout)


@functools.lru_cache(maxsize=64)
def _rows_of_highest_derivative(record_format: RecordFormat) -> np.ndarray:
    """Number the entries of the highest derivative from 1, and see which row each number lands in."""
    shapes = [(record_format.layout.p,) + (record_format.num_parameters,) * n for n in range(record_format.order + 1)]
    size = math.prod(shapes[-1])
    numbered = np.arange(1, 1 + size, dtype=float_dtype()).reshape(shapes[-1])
    rows = record_format.flatten([*(np.zeros(shape, float_dtype()) for shape in shapes[:-1]), numbered])
    return np.argsort(rows)[-size:].reshape(shapes[-1])


def nest_in_outputs(by_parameter: PyTree, layout: OutputLayout) -> PyTree:
    """From a pytree whose leaves have the p outputs as a first axis, make the outputs' pytree of such pytrees."""
    leaves, parameter_tree = jax.tree.flatten(by_parameter)

    def for_output_leaf(*parts: NDArray) -> PyTree:
        ranks = [leaf.ndim - 1 for leaf in leaves]
        moved = [xp.moveaxis(part, range(rank), range(-rank, 0)) for part, rank in zip(parts, ranks, strict=True)]
        return jax.tree.unflatten(parameter_tree, moved)

    return jax.tree.map(for_output_leaf, *(layout.unflatten(xp.moveaxis(leaf, 0, -1)) for leaf in leaves))


def with_model_controls(record: PyTree, output: Rows) -> Rows:
    """Return the rows of a record. The controls in the model's ``output`` serve its derivatives too."""
    q = output.layout.q
    if not q:
        return to_rows(record)
    rows = to_rows(Controlled(record, output.z[:q].reshape(output.layout.controls or ()), 0))
    return rows._replace(subtracted=xp.concatenate([output.subtracted[:q], rows.subtracted[q:]]))


@dataclasses.dataclass(frozen=True)
class ChainRule:
    """The derivative of a statistic of the means, as a function of the means' own derivatives."""

    statistic: StatisticFunction
    record_format: RecordFormat

    def __call__(self, derivatives: Sequence[Array]) -> PyTree:
        layout = self.record_format.layout
        means, jacobian = derivatives[:2]

        def of_shift(shift: Array) -> Array:
            """The statistic of the means' Taylor polynomial, which has the same derivatives at 0."""
            shifted = means + dot(jacobian, shift)
            if self.record_format.order == 2:
                shifted += dot(dot(derivatives[2], shift), shift) / 2
            return to_rows(self.statistic(layout.unflatten(shifted))).z

        differentiate = jax.jacfwd if self.record_format.order == 1 else jax.hessian
        derivative = differentiate(of_shift)(jnp.zeros(self.record_format.num_parameters, means.dtype))
        return self.record_format.shape_for_user(derivative, to_rows(self.statistic(layout.unflatten(means))).layout)
