"""Giving the means of a run the derivative that the model's discontinuities add to them.

The means pass through an identity with a derivative rule of its own. Only that rule reads the model, and it learns from
JAX which of the model's numbers are parameters. So a call pays nothing unless it is differentiated, and no more than an
analysis of its jaxpr unless a parameter moves a discontinuity.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvr import checks
from jaxvr.arrays import tree_stop_gradient
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.origins import Traceback
from jaxvr.lanes.settings import Settings
from jaxvr.numerics import dot, float_dtype
from jaxvr.stats.readout import Readout
from jaxvr.transforms.discontinuities import notices
from jaxvr.transforms.discontinuities.notices import Obstacle, Reason
from jaxvr.types import NDArray, PyTree

_LARGEST_JACOBIAN = 2**16  # The entries of the largest one whose second derivative gets its boundary terms.


class BoundaryTerms(NamedTuple):
    """What JAX's own derivative of a run's means lacks.

    Attributes:
        surrogate: from the operands to zeros whose derivative has the boundary terms, or None if there are none.
        tracebacks: of the discontinuities that the surrogate stands for.
        obstacles: the discontinuities that it does not stand for.
        is_smooth: whether the second derivative surely lacks nothing either.
    """

    surrogate: Callable[[PyTree], Array] | None = None
    tracebacks: Sequence[Traceback | None] = ()
    obstacles: Sequence[Obstacle] = ()
    is_smooth: bool = False


class BoundaryFinder(Protocol):
    """How a source finds its boundary terms. Each set of flags is a pytree like the operands, true for parameters."""

    def first_order(self, operands: PyTree, moving: PyTree) -> BoundaryTerms:
        """The surrogate has a row for each control and each entry of the value."""

    def second_order(self, operands: PyTree, first: PyTree, second: PyTree, fits: bool) -> BoundaryTerms:
        """The surrogate is like the flattened Jacobian of those rows in the ``first`` parameters.

        Unless that ``fits`` in memory, whatever is lacking must be returned as obstacles.
        """


class _Operands:
    """The pytree of a run's key and model, as the leaves that can pass through a derivative rule."""

    def __init__(self, operands: PyTree):
        leaves, self._tree = jax.tree.flatten(operands)
        self._references = {position: x for position, x in enumerate(leaves) if isinstance(x, jax.Ref)}

    def flatten(self, operands: PyTree) -> list[Operand]:
        return [None if isinstance(leaf, jax.Ref) else leaf for leaf in jax.tree.leaves(operands)]

    def unflatten(self, leaves: Sequence[Operand]) -> PyTree:
        return jax.tree.unflatten(self._tree, [self._references.get(position, x) for position, x in enumerate(leaves)])

    def flags(self, tangents: Sequence[Operand]) -> PyTree:
        return jax.tree.unflatten(self._tree, map(is_moving, tangents))

    def tangent_of(
        self, surrogate: Callable[[PyTree], Array], leaves: Sequence[Operand], tangents: Sequence[Operand]
    ) -> Array:
        moving = {position: tangent for position, tangent in enumerate(tangents) if is_moving(tangent)}

        def of_parameters(parameters: dict[int, Array]) -> Array:
            return surrogate(self.unflatten([parameters.get(position, x) for position, x in enumerate(leaves)]))

        return jax.jvp(of_parameters, ({position: leaves[position] for position in moving},), (moving,))[1]


class _Correction:
    """The derivative rules of one run."""

    def __init__(self, finder: BoundaryFinder, operands: PyTree, rows: int):
        self.finder = finder
        self.operands = _Operands(operands)
        self.rows = rows
        self.settings = Settings.now()  # A rule may run long after the call, under other settings.

    def first_order(self, leaves: list[Operand], tangents: list[Operand]) -> tuple[Array | None, str | None]:
        """Return what the rows' tangent lacks, and for a message where the discontinuities lie, if any are moved."""
        if not any(map(is_moving, tangents)):
            return None, None
        operands = self.operands.unflatten(leaves)
        terms = self.finder.first_order(operands, self.operands.flags(tangents))
        if terms.obstacles:
            notices.warn(notices.describe(terms.obstacles, operands))
        change = None if terms.is_smooth else self._curvature_term(leaves, tangents)
        if terms.surrogate is None:
            return change, None
        boundary = self.operands.tangent_of(terms.surrogate, tree_stop_gradient(leaves), tangents)
        description = notices.describe(notices.obstacles_at(terms.tracebacks, Reason.NOT_THE_MEAN), operands)
        return (boundary if change is None else boundary + change), description

    def _curvature_term(self, leaves: list[Operand], tangents: list[Operand]) -> Array:
        """Return zeros that are linear in the tangents, and whose derivative is what a second derivative lacks.

        They are a Jacobian of zeros times the tangents. That Jacobian has a derivative rule of its own, so a first
        derivative pays nothing for it. Where it would be large, one column stands for it, whose rule only warns.
        """
        first = self.operands.flags(tangents)
        parts = [jnp.ravel(tangent) for tangent in tangents if is_moving(tangent)]
        fits = self.rows * sum(map(len, parts)) <= _LARGEST_JACOBIAN and not any(map(jnp.iscomplexobj, parts))
        direction = jnp.concatenate(parts) if fits else sum(part[:1].real.sum(keepdims=True) for part in parts)
        shape = (self.rows, jnp.size(direction))

        @jax.custom_jvp
        def jacobian(leaves: list[Operand]) -> Array:
            return jnp.zeros(shape, float_dtype())

        def rule(primals: tuple[list[Operand]], second_tangents: tuple[list[Operand]]) -> tuple[Array, Array]:
            with self.settings.applied():
                zeros = jnp.zeros(shape, float_dtype())
                operands = self.operands.unflatten(primals[0])
                terms = self.finder.second_order(operands, first, self.operands.flags(second_tangents[0]), fits)
                if terms.obstacles:
                    notices.warn(notices.describe(terms.obstacles, operands))
                if terms.surrogate is None:
                    return jacobian(*primals), zeros
                third = notices.describe(notices.obstacles_at(terms.tracebacks, Reason.THIRD_DERIVATIVE), operands)
                constants = notices.warn_if_differentiated(primals[0], third)
                return zeros, self.operands.tangent_of(terms.surrogate, constants, second_tangents[0]).reshape(shape)

        jacobian.defjvp(rule, symbolic_zeros=True)
        return (jacobian(leaves) * jnp.asarray(direction, float_dtype())).sum(1)


class _Means(NamedTuple):
    """The parts of a readout that get boundary terms. Merged runs take their mean from the shift of the frame."""

    mean: NDArray
    shift: NDArray


class _Spreads(NamedTuple):
    """The parts of a readout whose derivatives have boundary terms too, which nobody estimates."""

    stderr: NDArray
    variance_reduction: NDArray
    alpha: NDArray | None


def with_boundary_terms(readout: Readout, finder: BoundaryFinder | None, operands: PyTree) -> Readout:
    """Return the same readout, whose means have the boundary terms in their derivative in the ``operands``."""
    if finder is None or not checks.is_traced(operands):
        return readout
    layout = readout.layout
    moments = readout.evidence.moments
    correction = _Correction(finder, operands, layout.q + layout.p)

    @jax.custom_jvp
    def identity(means: _Means, spreads: _Spreads, leaves: list[Operand]) -> tuple[_Means, _Spreads]:
        return means, spreads

    def rule(
        primals: tuple[_Means, _Spreads, list[Operand]], tangents: tuple[_Means, _Spreads, list[Operand]]
    ) -> tuple[tuple[_Means, _Spreads], tuple[_Means, _Spreads]]:
        _, spreads, leaves = primals
        means_tangent, spreads_tangent, leaves_tangent = tangents
        results = identity(*primals)  # An outer derivative of these needs the boundary terms as well.
        with correction.settings.applied():
            change, description = correction.first_order(leaves, leaves_tangent)
            if change is None:
                return results, (means_tangent, spreads_tangent)
            of_values = change[layout.q :]
            if spreads.alpha is not None:
                of_values += dot(change[: layout.q], tree_stop_gradient(spreads.alpha))
            mean, shift = _instantiate(means_tangent)
            means_tangent = _Means(mean + of_values, shift + jnp.pad(change, (0, layout.rows - len(change))))
            if description is not None:
                spreads_tangent = jax.tree.map(
                    lambda x: notices.incomplete_tangent(x, change, description), _instantiate(spreads_tangent)
                )
        return results, (means_tangent, spreads_tangent)

    identity.defjvp(rule, symbolic_zeros=True)
    means, spreads = identity(
        _Means(readout.mean, moments.frame.shift),
        _Spreads(readout.stderr, readout.variance_reduction, readout.alpha),
        correction.operands.flatten(operands),
    )
    evidence = readout.evidence._replace(moments=moments._replace(frame=moments.frame._replace(shift=means.shift)))
    return dataclasses.replace(readout, mean=means.mean, evidence=evidence, **spreads._asdict())


def _instantiate(tangents: PyTree) -> PyTree:
    def instantiate(tangent: Operand) -> Array:
        return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent

    return jax.tree.map(instantiate, tangents, is_leaf=lambda node: isinstance(node, SymbolicZero))


def is_moving(tangent: Operand) -> bool:
    """Whether a tangent that a rule with ``symbolic_zeros`` receives is that of a parameter."""
    is_zero = tangent is None or isinstance(tangent, SymbolicZero)
    return not is_zero and getattr(tangent, "dtype", None) != jax.dtypes.float0
