"""A step function, its start and its random numbers, run for a block of replications."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr import checks
from jaxvr.engine.blocks import Plan, Tiling, tile_points
from jaxvr.engine.devices import Team
from jaxvr.engine.fingerprint import Keyed
from jaxvr.engine.tracing import Traced, trace, uniforms_of
from jaxvr.lanes import Value
from jaxvr.numerics import ceil_div
from jaxvr.sampling.deal import Dealer, groups_for, is_net
from jaxvr.sampling.generator import Stream, derive
from jaxvr.sampling.samplers import Sampler
from jaxvr.stats.layout import Layout, adapted, alike

MAX_STEPS = 2**30
_LEAST_STEPS = 64  # in a tile; it bounds the replications in a block, and so the segment means held


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerReplication:
    """Something each replication has: the same for all, one of an array's rows, or drawn from a key."""

    source: Any
    by_row: bool = dataclasses.field(metadata={"static": True})
    stream: Stream = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, name: str, given: Any, by_row: bool, replications: int, stream: Stream) -> "PerReplication":
        if callable(given) and (jax.tree_util.all_leaves([given]) or isinstance(given, jax.tree_util.Partial)):
            return cls(trace(_drawn, given, (), jax.ShapeDtypeStruct((2,), jnp.uint32)), False, stream)
        try:
            source = jax.tree.map(_strong, given)
        except TypeError:
            raise TypeError(
                f"`{name}` must be numbers, a pytree of them, or a function of a key; got {given!r}."
            ) from None
        if by_row and any(leaf.shape[:1] != (replications,) for leaf in jax.tree.leaves(source)):
            raise ValueError(
                f"`{name}` must have a row for each of the {replications} replications (a whole number of "
                f"groups), got shape {jax.tree.map(jnp.shape, source)}."
            )
        return cls(source, by_row, stream)

    def example(self) -> Any:
        """The shapes for one replication."""
        shapes = self.source.program.outputs if isinstance(self.source, Traced) else self.source
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[self.by_row :], x.dtype), shapes)

    def at(self, key: Array, numbers: Array) -> Any:
        """The values for these replications, along a last axis."""
        if isinstance(self.source, Traced):
            return self.source.over(Value(derive(key, self.stream, numbers), numbers.shape))
        if self.by_row:
            return jax.tree.map(lambda x: jnp.moveaxis(x[numbers], 0, -1), self.source)
        return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, len(numbers))), self.source)


def _strong(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return jax.lax.convert_element_type(array, array.dtype) if getattr(array, "weak_type", False) else array


def _drawn(function: Any, args: Any, words: Array) -> tuple[Any, None]:
    return jax.tree.map(_strong, function(jax.random.wrap_key_data(words, impl="threefry2x32"))), None


class Chain(NamedTuple):
    """The variable part of a run."""

    key: Array
    step: Traced
    start: PerReplication


def _advance(both: Any, args: Any, state: Any, u: Array) -> tuple[Any, Layout]:
    step, read = both
    result = step(state, u, *args)
    if type(result) not in (tuple, list) or len(result) != 2:
        raise TypeError(f"`step` must return (next state, observation), got a {type(result).__name__}.")
    before, after = (jax.tree.map(jnp.shape, tree) for tree in (state, result[0]))
    if not alike(state, result[0]) or before != after:
        raise ValueError(
            f"`step` turns a state of shape {before} into one of shape {after}. They must match: "
            "check `init`, and that `step` returns (next state, observation) in that order."
        )

    def widened(old: Array, new: Any) -> Array:
        new = _strong(new)
        return new if new.dtype == old.dtype else new.astype(jnp.result_type(old, new))

    rows, layout = read(result[1])
    return (jax.tree.map(widened, state, result[0]), rows), layout


def prepare(
    key: Any,
    step: Any,
    init: Any,
    init_axis: Any,
    dim: Any,
    replications: Any,
    sampler: Sampler,
    args: Any,
    mesh: Any,
    folds: int = 1,
    read: Callable[[Any], tuple[Any, Layout]] = adapted,
) -> tuple[Plan, Chain]:
    """Check and trace a public call's arguments. ``read`` turns an observation into arrays and a layout."""
    key, dim = checks.key_words(key), checks.dimension(dim, checks.function("step", step))
    if is_net(sampler):
        raise ValueError(
            "Sobol points make no sense for a long run: a net spreads over a fixed number of dimensions, and "
            "every step needs new ones. Use Antithetic() or LatinHypercube(k), which act across replications."
        )
    if init_axis not in (None, 0):
        raise ValueError(f"`init_axis` must be None, or 0 for a row for each replication; got {init_axis!r}.")
    groups, k = groups_for(sampler, dim, checks.count("replications", replications, maximum=2**30))
    start = PerReplication.of("init", init, init_axis == 0, groups * k, Stream.START)
    state = start.example()
    while True:  # a start of 0 becomes 0.0 if the step makes it so; types only widen, so this ends
        traced = trace(_advance, (step, read), checks.arguments(args), state, uniforms_of(dim))
        after = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), traced.program.outputs[0])
        if jax.tree.leaves(after) == jax.tree.leaves(state):
            break
        state = after
    layout, team, points = traced.program.note, Team(mesh), tile_points(traced, key, start)
    across = Tiling.even(groups, max(max(points // _LEAST_STEPS, 64) // k, 1), team)
    plan = Plan(Keyed(sampler), dim, layout, Tiling(groups, k, across, k, team), points, folds if layout.q else 1)
    return plan, Chain(key, traced, start)


class Block:
    """One block of replications. Along its last axis, member j of group g is at j·across + g."""

    def __init__(self, plan: Plan, chain: Chain, turn: Array):
        tiling = plan.tiling
        self.chain, self.width = chain, tiling.k * tiling.across
        self.room = max(plan.points // self.width, 1)
        self.dealer = Dealer(chain.key, plan.sampler.value, plan.dim, tiling.k)
        self.groups, self.size = tiling.block(turn)
        self.members = jnp.arange(tiling.k, dtype=jnp.int32)
        self.numbers = (self.groups()[1].astype(jnp.int32) * tiling.k + self.members[:, None]).ravel()

    def start(self) -> Any:
        state = self.chain.start.at(self.chain.key, self.numbers)
        wanted = self.chain.step.program.outputs[0]
        return jax.tree.map(lambda x, kind: x if x.dtype == kind.dtype else x.astype(kind.dtype), state, wanted)

    def stretch(self, longest: int) -> int:
        """The steps in a tile, so that ``longest`` steps split evenly."""
        return ceil_div(longest, ceil_div(longest, self.room))

    def stepper(self, first: Any, length: int) -> Callable[[Array, Any], tuple[Any, Any]]:
        """(t, state) → (state, rows), for the steps first + t with t below ``length``."""
        steps = first + jnp.arange(length, dtype=jnp.int32)
        if len(self.members) == 1:  # no copy of the tile is then needed
            u = self.dealer.each_member(self.groups, steps)[0].array
        else:
            u = self.dealer.tile(self.groups, self.members, steps).array
        return self.chain.step.stepwise(Value(u.reshape(len(u), length, self.width), (length, self.width)))
