"""Listing the draws that a simulator will surely be asked for, in the order of use."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr.jaxpr import jaxprs
from jaxvr.transforms.keys.flow import MOST_COUNTED, Escape, Flow, Tag, is_key

_MOST_LISTED = 2**20


def named(key: Any, width: int) -> Any:
    """Two words that name a key's draws. Its 64-bit draws are not those of 32 bits, and its narrower ones are."""
    return jax.random.key_data(key) ^ np.uint32(width == 64)


class _Lister:
    """Runs only what is known in advance. All else is None."""

    def __init__(self, flow: Flow):
        self.flow = flow
        self.names: list[Any] = []  # arrays of shape (keys, 2)
        self.sizes: list[np.ndarray] = []
        self.used: list[Any] = []  # the words of keys that are drawn from, split, or lost from sight

    def run(self, closed: Any, values: list[Any], tags: list[Tag]) -> list[Any]:
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        inputs = [(x if tag.known else None, tag) for x, tag in zip(values, tags, strict=True)]
        known = Tag(known=True)
        results = jaxprs.replay(jaxpr, [(x, known) for x in consts], inputs, self._apply, lambda x: (x.val, known))
        return [x for x, _ in results]

    def _apply(self, eqn: Any, operands: list[Any]) -> list[Any]:
        values, given = [x for x, _ in operands], [tag for _, tag in operands]
        (tags, inside), name = self.flow.step(eqn, given), eqn.primitive.name
        results: list[Any] = [None] * len(tags)
        if name == "random_bits" and given[0].ours and given[0].known:
            self.names.append(named(values[0], eqn.params["bit_width"]).reshape(-1, 2))
            self.sizes.append(np.full(len(self.names[-1]), math.prod(eqn.params["shape"])))
        elif name == "scan":
            results = (
                self._scan(eqn, values, inside[eqn.params["jaxpr"]])
                if eqn.params["length"] <= MOST_COUNTED
                else results
            )
        elif name in jaxprs.CALLS:
            results = self.run(jaxprs.callee(eqn), values, given)
        elif name == "cond" and inside:
            for branch in eqn.params["branches"]:
                self.run(branch, values[1:], given[1:])
        elif any(tag.known for tag in tags):
            results = jaxprs.bind(eqn, values)
        spends = name in ("random_split", "random_fold_in", "scan") or not all(tag.known for tag in tags)
        if spends and name not in jaxprs.CALLS:
            seen = [*operands, *(zip(results, tags, strict=True) if name == "scan" else ())]
            self.used += [_words(x) for x, tag in seen if tag.ours and tag.known and x is not None]
        return [(x if tag.known else None, tag) for x, tag in zip(results, tags, strict=True)]

    def _scan(self, eqn: Any, values: list[Any], tags: list[Tag]) -> list[Any]:
        (fixed, carried), length, reverse = jaxprs.scan_parts(eqn), eqn.params["length"], eqn.params["reverse"]
        values, sizes = [x if tag.known else None for x, tag in zip(values, tags, strict=True)], list[int]()

        def step(carry: list[Any], row: list[Any]) -> Any:
            inner = _Lister(self.flow)
            results = inner.run(eqn.params["jaxpr"], [*values[:fixed], *carry, *row], tags)
            names, sizes[:] = inner.listed()
            return [None if old is None else new for old, new in zip(carry, results, strict=False)], (
                results[carried:],
                names,
            )

        last, (rows, names) = lax.scan(
            step, values[fixed : fixed + carried], values[fixed + carried :], length, reverse
        )
        self.names.append((names[::-1] if reverse else names).reshape(-1, 2))
        self.sizes.append(
            np.tile(np.array(sizes, np.int64), length) if length * len(sizes) <= _MOST_LISTED else _too_many()
        )
        return [*last, *rows]

    def listed(self) -> tuple[Any, np.ndarray]:
        return jnp.concatenate([np.zeros((0, 2), np.uint32), *self.names]), np.concatenate(
            [np.zeros(0, int), *self.sizes]
        )


def _too_many() -> Any:
    raise OverflowError


def count(flow: Flow, closed: Any, values: list[Any], tags: list[Tag]) -> tuple[np.ndarray, bool]:
    """A table, sorted by name, whose rows are (name, name, first coordinate, coordinates); and whether all fit."""
    sizes: list[int] = []

    def names() -> Any:
        lister = _Lister(flow)
        lister.run(closed, values, tags)
        found, sizes[:] = lister.listed()
        return found

    try:
        with jax.core.eval_context():
            listed = jax.jit(names)().tolist()
    except OverflowError:
        return np.zeros((0, 4), np.uint32), False
    return tabulate(zip(map(tuple, listed), sizes, strict=True))


def check_returned(flow: Flow, closed: Any, values: list[Any], tags: list[Tag]) -> None:
    """A simulator may give back a key that it has not used, as a state that holds its own does."""
    if not (returned := [(j, tag) for j, tag in enumerate(flow.through(closed, tags)) if tag.ours]):
        return
    whole = [is_key(x) or (x.shape[-1:] == (2,) and x.dtype == np.uint32) for x in closed.out_avals]
    if not all(tag.known and not tag.other and whole[j] for j, tag in returned):
        raise Escape("it returns a key")

    def words() -> Any:
        lister = _Lister(flow)
        results = lister.run(closed, values, tags)
        return [_words(results[j]) for j, _ in returned], lister.used

    with jax.core.eval_context():
        given, used = (np.concatenate([np.zeros(0, np.uint32), *each]) for each in jax.jit(words)())
    if np.isin(given, used).any():
        raise Escape("it returns a key that it has used")


def _words(key: Any) -> Any:
    return (jax.random.key_data(key) if is_key(key) else jnp.asarray(key)).ravel()


def tabulate(draws: Iterable[tuple[tuple[int, int], int]]) -> tuple[np.ndarray, bool]:
    """The same, from each draw's name and size, in the order in which they are to get coordinates."""
    largest: dict[tuple[int, int], int] = {}
    for name, size in draws:
        largest[name] = max(largest.get(name, 0), size)  # a key used twice draws the same numbers twice
    rows, taken, first = [], set(), 0
    for name, size in largest.items():
        # Rows are found by their first word alone, so of two that share it the later goes without.
        if name[0] not in taken and (size := min(size, MOST_COUNTED - first)):
            rows.append((*name, first, size))
            taken.add(name[0])
            first += size
    return np.array(sorted(rows), np.uint32).reshape(-1, 4), first == sum(largest.values())
