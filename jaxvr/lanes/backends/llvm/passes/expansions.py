"""The table of operations that are rewritten in simpler ones: sorts, small factorisations, and other libraries' own.

Each takes an equation, and gives a function of its operands; or None if it is too large to do in a lane.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.jaxpr import jaxprs

_LONGEST = 2**12  # entries that are sorted
_LARGEST = 32  # rows of a matrix that is factorised
_WRITTEN_OUT = 8  # entries that are sorted with no loop


@functools.lru_cache(maxsize=32)
def _network(n: int) -> np.ndarray:
    """The pairs that Batcher's merge exchange compares (Knuth, volume 3, algorithm 5.2.2M)."""
    pairs, top = list[tuple[int, int]](), 1 << max((n - 1).bit_length() - 1, 0)
    for p in (top >> j for j in range(top.bit_length())):
        rounds = [(p, 0), *((q - p, p) for q in (top >> j for j in range(top.bit_length())) if q > p)]
        pairs += [(i, i + d) for d, r in rounds for i in range(n - d) if i & p == r]
    return np.array(pairs, np.int32).reshape(-1, 2)


def _precedes(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """In the order of words, with NaN last."""
    x, y = a[0], b[0]
    less, same = (
        ((x < y) | ((y != y) & (x == x)), (x == y) | ((x != x) & (y != y))) if x.dtype.kind == "f" else (x < y, x == y)
    )
    return less if len(a) == 1 else less | (same & _precedes(a[1:], b[1:]))


def _sorted_line(lines: Sequence[Array], keys: int) -> list[Array]:
    """A network does the same in every lane. Each entry's place breaks ties, which makes it stable."""
    n = len(lines[0])
    lines = [*lines[:keys], jnp.arange(n, dtype=np.int32), *lines[keys:]]

    def ordered(a: list[Array], b: list[Array]) -> list[list[Array]]:
        swap = _precedes(b[: keys + 1], a[: keys + 1])
        return [[lax.select(swap, y, x) for x, y in zip(*pair, strict=True)] for pair in ((a, b), (b, a))]

    def exchange(lines: list[Array], pair: Array) -> tuple[list[Array], None]:
        rows = ordered(
            *([lax.dynamic_index_in_dim(x, j, 0, False, allow_negative_indices=False) for x in lines] for j in pair)
        )
        for j, row in zip(pair, rows, strict=True):
            lines = [
                lax.dynamic_update_index_in_dim(x, y, j, 0, allow_negative_indices=False)
                for x, y in zip(lines, row, strict=True)
            ]
        return lines, None

    if n > _WRITTEN_OUT:
        lines = lax.scan(exchange, lines, jnp.asarray(_network(n)))[0]
    else:
        rows = [[x[j] for x in lines] for j in range(n)]
        for i, j in _network(n):
            rows[i], rows[j] = ordered(rows[i], rows[j])
        lines = [jnp.stack(x) for x in zip(*rows, strict=True)]
    return [*lines[:keys], *lines[keys + 1 :]]


def _over_batches(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """For operands that have the same axes before their last ``rank``, which are taken one after another."""

    def mapped(*operands: Array) -> Any:
        if not (batch := operands[0].shape[: operands[0].ndim - rank]):
            return function(*operands)
        found = lax.map(lambda x: function(*x), [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands])
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)

    return mapped


def _sorted(operands: Sequence[Array], axis: int, keys: int) -> list[Array]:
    found = _over_batches(lambda *lines: _sorted_line(lines, keys), 1)(*(jnp.moveaxis(x, axis, -1) for x in operands))
    return [jnp.moveaxis(x, -1, axis) for x in found]


def _sort(eqn: Any) -> Any:
    axis, aval = eqn.params["dimension"], eqn.invars[0].aval
    return (lambda *x: _sorted(x, axis, eqn.params["num_keys"])) if aval.size and aval.shape[axis] <= _LONGEST else None


def _top_k(eqn: Any) -> Any:
    axis, aval = eqn.params.get("axis", -1) % eqn.invars[0].aval.ndim, eqn.invars[0].aval

    def largest(x: Array) -> list[Array]:
        word: Any = x
        if x.dtype.kind == "f":  # in the total order, which tells −0 from 0 and has NaN at both ends
            word = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
            word = jnp.where(word < 0, word ^ np.iinfo(word.dtype).max, word)
        found = _sorted([~word, x, lax.broadcasted_iota(np.int32, x.shape, axis)], axis, 1)[1:]
        return [lax.slice_in_dim(y, 0, eqn.params["k"], axis=axis) for y in found]

    return largest if aval.size and aval.shape[axis] <= _LONGEST else None


def _cholesky(a: Array) -> Array:
    places = jnp.arange(len(a))

    def column(j: Array, lower: Array) -> Array:
        rest = a[:, j] - (lower * lower[j]).sum(1)
        root = jnp.sqrt(jnp.where(rest[j] > 0, rest[j], jnp.nan))
        return jnp.where(places == j, jnp.where(places < j, 0, rest / root)[:, None], lower)

    lower = lax.fori_loop(0, len(a), column, jnp.zeros_like(a))
    return jnp.where(jnp.isnan(lower[-1, -1]), jnp.nan, lower)


def _lu(a: Array) -> tuple[Array, Array, Array]:
    rows, columns = (jnp.arange(n, dtype=np.int32) for n in a.shape)

    def eliminate(state: Any, j: Array) -> Any:
        pivot = jnp.argmax(jnp.where(rows < j, -1, abs(state[0][:, j]))).astype(np.int32)
        a, order = (x[jnp.where(rows == j, pivot, jnp.where(rows == pivot, j, rows))] for x in state)
        factors = jnp.where(rows > j, a[:, j] / jnp.where(a[j, j] == 0, 1, a[j, j]), a[:, j])[:, None]
        rest = jnp.where((rows[:, None] > j) & (columns > j), a - factors * a[j], a)
        return (jnp.where(columns == j, factors, rest), order), pivot

    (a, order), pivots = lax.scan(eliminate, (a, rows), rows[: min(a.shape)])
    return a, pivots, order


def _triangular_solve(params: dict[str, Any], a: Array, b: Array) -> Array:
    turned = params["transpose_a"] == params["left_side"]
    a, b, lower = a.T if turned else a, b if params["left_side"] else b.T, params["lower"] != turned
    places = jnp.arange(len(a))

    def row(x: Array, j: Array) -> tuple[Array, None]:
        known = jnp.where((places < j if lower else places > j)[:, None], a[j][:, None] * x, 0).sum(0)
        return jnp.where(places[:, None] == j, (b[j] - known) / (1 if params["unit_diagonal"] else a[j, j]), x), None

    x = lax.scan(row, jnp.zeros_like(b), places, reverse=not lower)[0]
    return x if params["left_side"] else x.T


def _small(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def rule(eqn: Any) -> Any:
        aval = eqn.invars[0].aval
        fits = aval.dtype.kind == "f" and aval.size and max(aval.shape[-2:]) <= _LARGEST
        return _over_batches(function(eqn.params), 2) if fits else None

    return rule


def _linear_solve(eqn: Any) -> Any:
    """Its constants come in the order of its four functions, and the third solves."""
    ends = [0, *itertools.accumulate(eqn.params["const_lengths"])]
    return lambda *x: jaxprs.evaluate(eqn.params["jaxprs"].solve, *x[ends[2] : ends[3]], *x[ends[4] :])


def _running_log_sum(eqn: Any) -> Any:
    def running(x: Array) -> Array:
        x = jnp.moveaxis(x, eqn.params["axis"], 0)
        start = jnp.full(x.shape[1:], -jnp.inf, x.dtype)
        found = lax.scan(lambda total, y: (jnp.logaddexp(total, y),) * 2, start, x, reverse=eqn.params["reverse"])[1]
        return jnp.moveaxis(found, 0, eqn.params["axis"])

    return running


def _for_a_cpu(eqn: Any) -> Any:
    if (platforms := eqn.params.get("branches_platforms")) is None:
        return None
    chosen = next((j for j, names in enumerate(platforms) if names is None or "cpu" in names), None)
    return None if chosen is None else lambda _, *x: jaxprs.evaluate(eqn.params["branches"][chosen], *x)


def _unset(eqn: Any) -> Any:
    """What a branch gives in place of another's residuals."""
    return lambda *_: lax.full(eqn.outvars[0].aval.shape, 0, eqn.outvars[0].aval.dtype)


def _one_test(eqn: Any) -> Any:
    return (lambda *x: jaxprs.rebuild(eqn, list(x), jaxprs.evaluate)) if jaxprs.has_batched_predicate(eqn) else None


_RULES: dict[str, Callable[[Any], Any]] = {
    "sort": _sort,
    "top_k": _top_k,
    "cholesky": _small(lambda _: _cholesky),
    "lu": _small(lambda _: _lu),
    "triangular_solve": _small(lambda params: functools.partial(_triangular_solve, params)),
    "custom_linear_solve": _linear_solve,
    "cumlogsumexp": _running_log_sum,
    "cond": _for_a_cpu,
    "while": _one_test,
    "empty": _unset,
    "empty2": _unset,
    # Newer JAX has this for searchsorted and einsum.
    "call_hi_primitive": lambda eqn: functools.partial(eqn.primitive.to_lojax, **eqn.params),
}


def expanded(eqn: Any) -> Any:
    """A jaxpr that does the equation's work in other operations, or None."""
    name, avals = eqn.primitive.name, [x.aval for x in eqn.invars]
    if eqn.effects and name not in ("cond", "while"):
        return None
    if name in _RULES:
        return None if (function := _RULES[name](eqn)) is None else jax.make_jaxpr(function)(*avals)
    # Another library's primitive is what its own rule of evaluation does, if that is written in JAX.
    rule = eqn.primitive.impl
    if getattr(getattr(rule, "func", rule), "__module__", "jax").partition(".")[0] in ("jax", "jaxvr"):
        return None
    try:
        closed = jax.make_jaxpr(functools.partial(rule, **eqn.params))(*avals)
    except Exception:  # it needs real arrays, and may say so in any way
        return None
    fits = [(x.shape, x.dtype) for x in closed.out_avals] == [(x.aval.shape, x.aval.dtype) for x in eqn.outvars]
    return closed if fits and not jaxprs.contains_primitive(closed, name) else None
