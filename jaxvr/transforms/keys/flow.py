"""Where a simulator's key goes: which values are made from it, and which of those are known in advance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr.jaxpr import jaxprs

MOST_COUNTED = 8192  # draws that get coordinates
_DERIVING = ("random_split", "random_fold_in", "random_wrap", "random_unwrap")
WHOLE_ALGORITHMS = ("random_gamma", "random_poisson")  # each draws as often as it likes inside one primitive
DRAWING = ("random_bits", *WHOLE_ALGORITHMS)
# Operations that only move entries, and which of their operands they move. The others are indices or conditions.
_MOVING = {
    **dict.fromkeys(("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "tile"), slice(1)),
    **dict.fromkeys(("split", "unstack", "dynamic_slice", "gather", "copy", "stop_gradient"), slice(1)),
    **dict.fromkeys(("random_clone", "name", "sharding_constraint"), slice(1)),
    **dict.fromkeys(("concatenate", "stack", "optimization_barrier", "device_put"), slice(None)),
    **{"dynamic_update_slice": slice(2), "scatter": slice(0, 3, 2), "select_n": slice(1, None)},
}


class Escape(Exception):
    """The key is used in a way that cannot be followed. The message names it."""


class Tag(NamedTuple):
    ours: bool = False  # it may hold keys made from the simulator's
    other: bool = True  # it may hold anything else
    known: bool = False  # it rests on no draw and no argument

    def __or__(self, tag: Any) -> "Tag":
        return Tag(self.ours or tag.ours, self.other or tag.other, self.known and tag.known)

    def unknown(self) -> "Tag":
        return self._replace(known=False)


CONSTANT = Tag(known=True)


def is_key(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)


def _union(tags: Sequence[Tag]) -> Tag:
    return Tag(any(x.ours for x in tags), any(x.other for x in tags), all(x.known for x in tags))


class Flow:
    """Follows tags through jaxprs, remembering each one that it has been through."""

    def __init__(self) -> None:
        self.seen: dict[Any, list[Tag]] = {}

    def through(self, closed: Any, tags: Sequence[Tag]) -> list[Tag]:
        if (key := (closed, *tags)) not in self.seen:
            jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
            given = [CONSTANT] * len(consts)
            self.seen[key] = jaxprs.replay(jaxpr, given, tags, lambda *step: self.step(*step)[0], lambda _: CONSTANT)
        return self.seen[key]

    def step(self, eqn: Any, tags: list[Tag]) -> tuple[list[Tag], dict[Any, list[Tag]]]:
        """The tags of an equation's results, and those of the inputs of each jaxpr that it runs."""
        name, params = eqn.primitive.name, eqn.params
        if name in jaxprs.CALLS:
            return self.through(jaxprs.callee(eqn), tags), {jaxprs.callee(eqn): tags}
        if name == "scan":
            fixed, carried = jaxprs.scan_parts(eqn)
            tags = tags if params["length"] <= MOST_COUNTED else [tag.unknown() for tag in tags]
            tags = self._settled(params["jaxpr"], tags, slice(fixed, fixed + carried))
            return [*tags[fixed : fixed + carried], *self.through(params["jaxpr"], tags)[carried:]], {
                params["jaxpr"]: tags
            }
        if name == "while":
            for_test, for_body, carry = jaxprs.while_parts(params, [tag.unknown() for tag in tags])
            tags = self._settled(params["body_jaxpr"], [*for_body, *carry], slice(len(for_body), None))
            carry = tags[len(for_body) :]
            self.through(params["cond_jaxpr"], [*for_test, *carry])
            return carry, {params["cond_jaxpr"]: [*for_test, *carry], params["body_jaxpr"]: tags}
        if name == "cond" and jaxprs.can_rebuild(eqn):
            results = zip(*(self.through(branch, tags[1:]) for branch in params["branches"]), strict=True)
            return [_union(each).unknown() for each in results], dict.fromkeys(params["branches"], tags[1:])
        known = all(tag.known for tag in tags) and not eqn.effects
        if eqn.effects and any(tag.ours for tag in tags):
            raise Escape(f"its key goes into `{name}`, which has side effects")
        if not any(tag.ours for tag in tags):
            whole = [is_key(x.aval) or np.dtype(getattr(x.aval, "dtype", float)).kind in "biu" for x in eqn.outvars]
            return [Tag(known=known and flag) for flag in whole], {}
        return [_moved(eqn, tags)._replace(known=known and name not in DRAWING)] * len(eqn.outvars), {}

    def _settled(self, body: Any, tags: list[Tag], carry: slice) -> list[Tag]:
        """The tags of a loop's inputs, once what it carries holds for every pass."""
        while True:
            after = list(tags)
            after[carry] = [a | b for a, b in zip(tags[carry], self.through(body, tags), strict=False)]
            if after == tags:
                return tags
            tags = after


def _moved(eqn: Any, tags: list[Tag]) -> Tag:
    """The tag of what an operation makes from our keys. One that is not known here might hide a draw."""
    name = eqn.primitive.name
    if name in DRAWING or name in _DERIVING:
        if any(tag.ours for tag in tags[1:]) or (name in DRAWING and tags[0].other):
            raise Escape("its key is mixed with another")
        if len(eqn.outvars) > 1:
            raise Escape("it draws several streams of bits at once")
        with eqn.ctx.manager:
            if not jax.config.values["jax_threefry_partitionable"]:
                raise Escape("jax_threefry_partitionable is switched off")
        if name == "random_wrap" and eqn.outvars[0].aval.dtype.name != "key<fry>":
            raise Escape("it makes a key of another kind")
        return Tag() if name in DRAWING else tags[0]
    if name in _MOVING and sum(tag.ours for tag in tags) == sum(tag.ours for tag in tags[_MOVING[name]]):
        return _union(tags[_MOVING[name]])
    raise Escape(f"its key goes into `{name}`")
