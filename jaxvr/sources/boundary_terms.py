"""Giving a finished estimate the derivative that its jumps add.

The estimate passes through an identity with a derivative rule of its own. Only that rule reads the model, and it learns
from JAX which of the model's numbers move. So a call pays only if it is differentiated, and a jump moves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvr import checks
from jaxvr.lanes.calls import Settings
from jaxvr.numerics import dot
from jaxvr.stats.result import Estimate, flatten_outputs
from jaxvr.stats.statistic import applied
from jaxvr.transforms.discontinuities import notices


class Missing(NamedTuple):
    """What the pathwise derivative lacks."""

    zeros: Callable[[Any], Array] | None  # of the operands: one for each control and value, with that derivative
    places: list[Any]  # the tracebacks of the jumps that it stands for
    obstacles: list[tuple[Any, str]]  # and of the others, each with its cause


Finder = Callable[[Any, Any], Missing]  # from the operands, and the same pytree with whether each leaf moves


def attached(means: Estimate, statistic: Any, find: Finder | None, operands: Any) -> Estimate:
    """``applied(means, statistic)``, whose mean has the derivative that ``find`` gives as well."""
    result = applied(means, statistic)
    if find is None or not checks.is_traced(operands):
        return result
    layout, frame = means._layout, result._evidence.moments.frame

    def changed(parts: Any, change: Array, given: Any) -> Any:
        """The tangents, with those of the rows added."""
        centre, alpha = given
        moved = layout.unflatten(change[layout.q :] + dot(change[: layout.q], alpha))
        if statistic is not None:
            moved = jax.jvp(statistic, (centre,), (moved,))[1]
            return jax.tree.map(lambda a, b: a if b.dtype == jax.dtypes.float0 else a + b, parts[0], moved), parts[1]
        return jax.tree.map(jnp.add, parts[0], moved), parts[1] + jnp.pad(change, (0, layout.rows - len(change)))

    alpha = np.zeros((0, layout.p), frame.shift.dtype) if means.alpha is None else _table(means)
    (mean, shift), spreads = with_derivative(
        (result.mean, frame.shift),
        (result.stderr, result.variance_reduction, result.alpha),
        find,
        operands,
        changed,
        (means.mean, alpha),
    )
    moments = result._evidence.moments._replace(frame=frame._replace(shift=shift))
    fields = dict(zip(("stderr", "variance_reduction", "alpha"), spreads, strict=True))
    return dataclasses.replace(result, mean=mean, _evidence=result._evidence._replace(moments=moments), **fields)


def _table(means: Estimate) -> Array:
    """α, shape (q, p)."""
    q, axes = means._layout.q, len(means._layout.controls or ())
    return jax.vmap(flatten_outputs)(jax.tree.map(lambda x: x.reshape(q, *x.shape[axes:]), means.alpha))


def with_derivative(means: Any, spreads: Any, find: Finder, operands: Any, changed: Any, given: Any) -> Any:
    """``(means, spreads)``. The tangent of the first becomes ``changed(it, the tangent of the zeros, given)``."""
    (leaves, tree), settings = jax.tree.flatten(operands), Settings.now()
    references = {j: x for j, x in enumerate(leaves) if isinstance(x, jax.Ref)}  # these cannot pass through a rule

    def whole(leaves: list[Any]) -> Any:
        return jax.tree.unflatten(tree, [references.get(j, x) for j, x in enumerate(leaves)])

    @jax.custom_jvp
    def same(means: Any, spreads: Any, leaves: list[Any], given: Any) -> Any:
        return means, spreads

    def rule(primals: Any, tangents: Any) -> Any:
        (*results, leaves, given), (*changes, moves, _) = primals, tangents
        moving = [*map(is_moving, moves)]
        with settings.applied():
            operands = whole(leaves)
            missing = find(operands, jax.tree.unflatten(tree, moving)) if any(moving) else Missing(None, [], [])
            if missing.obstacles:
                notices.warn(notices.described(missing.obstacles, operands))
            if (zeros := missing.zeros) is None:
                return tuple(results), tuple(changes)

            def said(cause: str) -> str:
                return notices.described([(place, cause) for place in missing.places], operands)

            def of_moving(*varied: Any) -> Array:
                supply = iter(varied)
                return zeros(whole([next(supply) if flag else x for x, flag in zip(still, moving, strict=True)]))

            still, given = notices.first_order((leaves, given), said(notices.SECOND))
            at, along = [[x for x, flag in zip(each, moving, strict=True) if flag] for each in (still, moves)]
            change = jax.jvp(of_moving, at, along)[1]
            means, spreads = jax.tree.map(_filled, changes, is_leaf=lambda x: isinstance(x, SymbolicZero))
            spreads = jax.tree.map(lambda x: notices.pathwise_only(x, change, said(notices.SPREAD)), spreads)
            return tuple(results), (changed(means, change, given), spreads)

    same.defjvp(rule, symbolic_zeros=True)
    return same(means, spreads, [None if j in references else x for j, x in enumerate(leaves)], given)


def _filled(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def is_moving(tangent: Any) -> bool:
    known = tangent is None or isinstance(tangent, SymbolicZero)
    return not known and getattr(tangent, "dtype", None) != jax.dtypes.float0
