"""The fused back end's sums, in the form in which XLA puts a model and its reduction into one kernel.

XLA's cost model counts a model once for each operand of the reduction that depends on it. With a dozen sums it would
rather send the model's values through memory. So where all of a lane's terms follow from one or two numbers, those
enter as a single operand, and the reducer works the terms out. Its running total is never such a raw entry, so the
compiled loop does that once for each lane.

A kernel has room for 96 operands and results, each distinct constant among them. A model that would overflow it is cut
off at that single operand, since XLA would cut it at its uniforms.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.passes import scalars
from jaxvr.numerics import float_dtype, tree_where

FAN = 4096  # terms that one reduction adds
_DEAR = 16  # operations one after another; a lane's number and whether it is live take fewer
_TAIL = 256  # operations in a reducer, at most
_ROOM = 96  # operands and results of a kernel
_EXPANSION = 24  # constants of a special function, which is lowered to polynomials
_SPECIAL = {"erf", "erfc", "erf_inv", "lgamma", "digamma", "asinh", "acosh", "atanh", "sinh", "cosh"}

Numbers = list[list[Array]]  # those of each array
Combine = Callable[[Numbers, Numbers], Numbers]


class Split(NamedTuple):
    """A lane's program as a ``head``, and a ``tail`` from its numbers to the terms. A few of those are ``dear``."""

    head: Any
    tail: Callable[[Numbers], Numbers]
    dear: list[bool]


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def split(closed: Any, varying: Sequence[bool]) -> Split | None:
    """At a late place where one number or two float32s stand between the model and the terms, if there is one."""
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
    depth = {var: 0 for var, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    costs = [scalars.cost(jaxpr.replace(eqns=[eqn])) for eqn in jaxpr.eqns]

    for eqn, cost in zip(jaxpr.eqns, costs, strict=True):
        if before := [depth[var] for var in _variables(eqn.invars) if var in depth]:
            depth |= dict.fromkeys(eqn.outvars, max(before) + cost)

    def is_dear(var: Any) -> bool:
        return depth.get(var, 0) > _DEAR and math.prod(var.aval.shape) > 0

    def width(needed: Any) -> float:
        kinds = [var.aval.dtype for var in needed if is_dear(var) for _ in range(math.prod(var.aval.shape))]
        plain = all(isinstance(var.aval.dtype, np.dtype) for var in needed)
        return len(kinds) if plain and (len(kinds) == 1 or kinds == [np.float32] * 2) else math.inf

    tail: list[Any] = []
    cuts: list[Any] = []
    needed, spent = dict.fromkeys(_variables(jaxpr.outvars)), 0
    for eqn, cost in zip(jaxpr.eqns[::-1], costs[::-1], strict=True):
        if spent > _TAIL or (cuts and spent > cuts[0][1] + _DEAR):
            break
        if any(is_dear(var) and var in needed for var in eqn.outvars):
            if math.isfinite(numbers := width(needed)):
                cuts.append((numbers, spent, needed, tail))
            needed = {var: None for var in [*needed, *_variables(eqn.invars)] if var not in eqn.outvars}
            tail, spent = [eqn, *tail], spent + cost
    if not cuts:
        return None
    *_, needed, tail = min(cuts, key=lambda cut: cut[0])
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    rest = jaxpr.replace(constvars=[], invars=list(needed), eqns=tail, debug_info=unnamed)

    def on_numbers(numbers: Numbers) -> Numbers:
        return scalars.Interpreter()(rest, numbers, [True] * len(needed), [True] * len(rest.outvars))

    examples = [[jax.ShapeDtypeStruct((), var.aval.dtype)] * math.prod(var.aval.shape) for var in needed]
    flat, shapes = jax.make_jaxpr(on_numbers, return_shape=True)(examples)
    flat = jaxprs.pruned(flat, [True] * len(flat.out_avals))
    if not scalars.is_elementwise(flat):
        return None
    head = ClosedJaxpr(jaxpr.replace(outvars=list(needed), debug_info=unnamed), consts)
    return Split(
        jaxprs.pruned(head, [True] * len(needed)),
        lambda x: jax.tree.unflatten(jax.tree.structure(shapes), jaxprs.evaluate(flat, *jax.tree.leaves(x))),
        [*map(is_dear, needed)],
    )


def compacted(lane: Callable[[Any], Numbers], example: Any) -> tuple[Callable[[Any], Numbers], float]:
    """The function with the floats that it captures in one array, and about how many operands its kernel takes."""
    closed, shapes = jax.make_jaxpr(lane, return_shape=True)(example)
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
    given = dict(zip(jaxpr.constvars, consts, strict=True))
    floats = [var for var in given if var.aval.dtype == float_dtype() and var.aval.size <= scalars.SMALL]
    if floats:
        joined = lax.optimization_barrier(jnp.concatenate([jnp.ravel(given[var]) for var in floats]))
        pieces = jnp.split(joined, np.cumsum([var.aval.size for var in floats])[:-1])
        given |= {var: piece.reshape(var.aval.shape) for var, piece in zip(floats, pieces, strict=True)}

    def compact(own: Any) -> Numbers:
        found = jax.core.eval_jaxpr(jaxpr, [*given.values()], *jax.tree.leaves(own))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return compact, _operands(jaxpr, floats)


def _operands(jaxpr: Any, joined: list[Any]) -> float:
    """Of the last kernel: arrays, constants, and words of the cipher that wait to be fused. No loop is ever fused."""
    needed, constants, names = set(_variables(jaxpr.outvars)), set(), []
    for eqn in jaxpr.eqns[::-1]:
        if jaxprs.is_control(eqn):
            return math.inf
        if needed.intersection(eqn.outvars) and eqn.primitive.name != "optimization_barrier":
            needed = needed.difference(eqn.outvars).union(_variables(eqn.invars))
            constants |= {(str(x.aval), np.asarray(x.val).tobytes()) for x in eqn.invars if isinstance(x, Literal)}
            names.append(eqn.primitive.name)
    hidden = _EXPANSION * len(_SPECIAL.intersection(names)) + names.count("bitcast_convert_type")
    return len(needed.difference(joined)) + 1 + len(constants) + hidden


def _zeros(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros((), x.dtype), tree)


def _widened(word: Any, like: Array) -> Array:
    """JAX would narrow a 64-bit constant again, so it is made from a 32-bit array."""
    return lax.convert_element_type(jnp.broadcast_to(jnp.asarray(word, np.uint32), like.shape), np.uint64)


def _packed(floats: list[Array]) -> Array:
    if len(floats) == 1:
        return floats[0]
    with jax.enable_x64(True):
        high, low = (_widened(x.view(np.uint32), x) for x in floats)
        return lax.bitwise_or(lax.shift_left(high, _widened(32, high)), low)


def _unpacked(packed: Array, count: int) -> list[Array]:
    if count == 1:
        return [packed]
    with jax.enable_x64(True):
        halves = lax.shift_right_logical(packed, _widened(32, packed)), packed
        return [lax.convert_element_type(x, np.uint32).view(np.float32) for x in halves]


def reduced_rows(
    parts: Split, numbers: Numbers, operands: float, arrange: Callable[[Numbers], Numbers], combine: Combine
) -> Numbers:
    """The terms that follow from the head's ``numbers``, put in order by ``arrange`` and reduced along a last axis.

    The head's kernel takes so many ``operands``.
    """
    dear, tree = jax.tree.flatten([x if flag else [] for x, flag in zip(numbers, parts.dear, strict=True)])
    cheap = [[] if flag else x for x, flag in zip(numbers, parts.dear, strict=True)]
    raw, packed = jnp.ones(dear[0].shape, bool), _packed(dear)

    def terms(dear: list[Array], cheap: Numbers) -> Numbers:
        return arrange(parts.tail([a + b for a, b in zip(jax.tree.unflatten(tree, dear), cheap, strict=True)]))

    def reducer(*both: Any) -> Any:
        found = (tree_where(x[0], terms(_unpacked(x[1], len(dear)), x[2]), x[3]) for x in both)
        return np.False_, both[0][1], _zeros(cheap), combine(*found)

    blank = jax.tree.map(lambda x: jnp.zeros(raw.shape, x.dtype), jax.eval_shape(terms, *_zeros((dear, cheap))))
    if operands + 2 + len(jax.tree.leaves((cheap, blank))) > _ROOM:
        packed = lax.optimization_barrier(packed)
    start = np.False_, _packed([jnp.zeros((), x.dtype) for x in dear]), *_zeros((cheap, blank))
    return lax.reduce((raw, packed, cheap, blank), start, reducer, [raw.ndim - 1])[3]


def reduced(vectors: Numbers, combine: Combine) -> Numbers:
    """Each number over the block: in stages, which keeps the rounding small on any device."""
    while (leaves := jax.tree.leaves(vectors)) and leaves[0].ndim:
        if leaves[0].ndim == 1 and (length := len(leaves[0])) > FAN:
            vectors = jax.tree.map(lambda x, gap=-length % FAN: jnp.pad(x, (0, gap)).reshape(-1, FAN), vectors)
        vectors = lax.reduce(vectors, _zeros(vectors), combine, [jax.tree.leaves(vectors)[0].ndim - 1])
    return vectors
