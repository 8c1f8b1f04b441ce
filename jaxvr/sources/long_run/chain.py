"""A step function, its start and its random numbers, as one lane sees them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import library_settings, on_host
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.devices import Devices
from jaxvr.sampling.addressing import PointSource, groups_for, traits_of
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sampling.samplers import Sampler
from jaxvr.sources import preparation
from jaxvr.sources.independent.plan import describe
from jaxvr.stats.layout import OutputLayout, alpha_mode, same_structure, to_rows
from jaxvr.tracing.programs import Traced, trace, uniforms_spec

MAX_STEPS = 2**30
_FORWARD = 8  # parameters; past them, going back through a run from its checkpoints is cheaper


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
                f"groups), got shape {jax.tree.map(np.shape, source)}."
            )
        return cls(source, by_row, stream)

    def example(self) -> Any:
        """The shapes for one replication."""
        shapes = self.source.program.outputs if isinstance(self.source, Traced) else self.source
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[self.by_row :], x.dtype), shapes)

    def at(self, key: Array, number: Array) -> Any:
        """The value for one replication."""
        if isinstance(self.source, Traced):
            return self.source(derive_key(key, self.stream, number))
        return jax.tree.map(lambda x: x[number], self.source) if self.by_row else self.source


def _strong(leaf: Any) -> Any:
    """An array whose type no longer gives way to others."""
    if not on_host(leaf):
        return jax.lax.convert_element_type(leaf, leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
    array = np.asarray(leaf)
    return array.astype(jax.typeof(array).dtype)


def _drawn(function: Any, args: Any, words: Array) -> Any:
    return jax.tree.map(_strong, function(jax.random.wrap_key_data(words, impl="threefry2x32")))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Step:
    """A traced step. ``read`` turns its observation into what ``layout.flatten`` gives."""

    function: Traced
    read: Callable[[Any], Any] = dataclasses.field(metadata={"static": True})

    def rows(self, state: Any, u: Array) -> tuple[tuple[Any, Any], Array, OutputLayout]:
        state, observation = self.function(state, u)
        rows, taken, layout = self.read(observation)
        return (state, rows), taken, layout


class Chain(NamedTuple):
    """The variable part of a run."""

    points: PointSource
    step: Step
    start: PerReplication
    alpha: Any
    times: Any = None  # of a run in continuous time


def _advance(step: Any, args: Any, state: Any, u: Array) -> Any:
    result = step(state, u, *args)
    if type(result) not in (tuple, list) or len(result) != 2:
        raise TypeError(f"`step` must return (next state, observation), got a {type(result).__name__}.")
    before, after = (jax.tree.map(jnp.shape, tree) for tree in (state, result[0]))
    if not same_structure(state, result[0]) or before != after:
        raise ValueError(
            f"`step` turns a state of shape {before} into one of shape {after}. They must match: "
            "check `init`, and that `step` returns (next state, observation) in that order."
        )

    def widened(old: Array, new: Any) -> Array:
        new = _strong(new)
        return new if new.dtype == old.dtype else new.astype(jnp.result_type(old, new))

    with library_settings():
        return jax.tree.map(widened, state, result[0]), result[1]


@dataclasses.dataclass(frozen=True)
class Runs:
    """What is static about any long runs: ``groups`` × ``k`` of them, each of ``steps`` at most."""

    dim: int
    groups: int
    k: int
    steps: int
    layout: OutputLayout
    footprint: Footprint
    folds: int
    devices: Devices

    @property
    def evaluations(self) -> int:
        return self.groups * self.k * self.steps

    @property
    def load(self) -> Cost:
        return Cost(self.footprint, self.steps, forward=_FORWARD)

    def lanes(self, groups: int) -> int:
        """How many ``Lane``s so many groups take."""
        return groups * (1 if self.k == 2 else self.k)


def _first_arguments(init: Any, init_axis: Any, args: Any) -> tuple[Any, ...]:
    """What a step takes besides its random numbers, with zeros for the state."""
    rows = len(jax.tree.leaves(init)[0]) if init_axis == 0 else 0
    state = PerReplication.of("init", init, init_axis == 0, rows, Stream.START).example()
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), state), *checks.arguments(args)


def prepare(
    key: Any,
    step: Any,
    init: Any,
    init_axis: Any,
    dim: Any,
    steps: int,
    replications: Any,
    sampler: Sampler,
    args: Any,
    mesh: Any = None,
    alpha: Any = "regression",
    read: Callable[[Any], Any] = to_rows,
    joint: bool = False,
) -> tuple[Runs, Chain]:
    """Check and trace a public call's arguments."""
    key, step = checks.key_words(key), checks.function("step", step)
    if traits_of(sampler).nets is not None:
        raise ValueError(
            "Sobol points make no sense for a long run: a net spreads over a fixed number of dimensions, and "
            "every step needs new ones. Use Antithetic() or LatinHypercube(k), which act across replications."
        )
    if isinstance(step, checks.Simulator) and step.argnum != 1:
        raise ValueError("A step takes (state, key), so make it with from_key(step, argnum=1).")
    if init_axis not in (None, 0):
        raise ValueError(f"`init_axis` must be None, or 0 for a row for each replication; got {init_axis!r}.")
    dim = checks.dimension(
        dim, step, _first_arguments(init, init_axis, args) if isinstance(step, checks.Simulator) else None
    )
    groups, k = groups_for(sampler, dim, checks.count("replications", replications, maximum=2**30))
    start = PerReplication.of("init", init, init_axis == 0, groups * k, Stream.START)
    state, (folds, fixed) = start.example(), alpha_mode(alpha)
    while True:  # a start of 0 becomes 0.0 if the step makes it so; types only widen, so this ends
        traced = Step(trace(_advance, step, checks.arguments(args), state, uniforms_spec(dim)), read)
        after = traced.function.program.outputs[0]
        if jax.tree.leaves(after) == jax.tree.leaves(state):
            break
        state = after
    with library_settings():
        layout, footprint = describe(traced, state, uniforms_spec(dim))
        fixed = None if fixed is None else layout.fixed_alpha(fixed)
    runs = Runs(
        dim,
        groups,
        k,
        steps,
        dataclasses.replace(layout, joint=joint),
        footprint,
        folds if layout.q else 1,
        Devices(mesh),
    )
    return runs, Chain(preparation.source_for(key, sampler, dim), traced, start, fixed)


class Place(NamedTuple):
    """A block of groups. Its lanes go through all the groups for one member, then for the next."""

    first: Any
    groups: Any  # that are not padding
    across: Any


class Lane:
    """One replication, or both of a pair. All that it gives has those ``abreast`` along a first axis."""

    def __init__(self, backend: Backend, chain: Chain, place: Place, lane: Array):
        self.backend, self.chain, k = backend, chain, chain.points.k
        member, offset = (0, lane) if k <= 2 else (lax.div(lane, place.across), lax.rem(lane, place.across))
        # Padding repeats a real group, so it can bring no NaN of its own into a gradient.
        group = place.first + jnp.minimum(offset, jnp.maximum(place.groups - 1, 0))
        self.members = np.arange(k, dtype=np.int32) if k <= 2 else jnp.asarray(member)[None]
        self.group, self.numbers, self.abreast = group.astype(jnp.uint32), group * k + self.members, len(self.members)

    def each(self, given: PerReplication) -> Any:
        return self.backend.each(lambda number: given.at(self.chain.points.key, number), self.numbers)

    def start(self) -> Any:
        wanted = self.chain.step.function.program.outputs[0]
        return jax.tree.map(
            lambda x, kind: x if x.dtype == kind.dtype else x.astype(kind.dtype), self.each(self.chain.start), wanted
        )

    def uniforms(self, first: Any, length: int) -> Array:
        """For ``length`` steps from ``first``: shape (length, abreast, dim)."""
        point = self.chain.points.group(
            (np.uint32(0), self.group), self.backend.keep, first + jnp.arange(length, dtype=jnp.int32)
        )
        return self.backend.each(point, self.members).swapaxes(0, 1)

    def step(self, state: Any, u: Array) -> tuple[tuple[Any, Any], Array]:
        """The next state and the rows, and what was taken from each row."""
        return self.backend.each(lambda both: self.chain.step.rows(*both)[:2], (state, u))
