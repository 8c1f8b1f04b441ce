"""The variable part of a long run: its step, its start and its random numbers, and one lane's view of them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import on_host
from jaxvr.lanes.bodies import Backend
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sources.long_run.events import read_event
from jaxvr.stats.records.estimated_means import with_plain_means
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import Rows
from jaxvr.tracing.programs import Traced, trace
from jaxvr.types import NDArray, PyTree, Scalar


def without_weak_type(leaf: PyTree) -> NDArray:
    """An array whose type no longer gives way to those of others, as a loop's state needs."""
    if on_host(leaf):
        array = np.asarray(leaf)
        return array.astype(jax.typeof(array).dtype)
    return lax.convert_element_type(leaf, leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def _is_function(given: PyTree) -> bool:
    """Whether this is a function of a key, and not a pytree that happens to be callable."""
    return callable(given) and (jax.tree_util.all_leaves([given]) or isinstance(given, jax.tree_util.Partial))


def _draw(function: Callable[[Array], PyTree], args: tuple[()], words: Array) -> PyTree:
    return jax.tree.map(without_weak_type, function(jax.random.wrap_key_data(words, impl="threefry2x32")))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerReplication:
    """A value that each replication has: the same for all, one of an array's rows, or drawn from a key."""

    source: PyTree
    by_row: bool = dataclasses.field(metadata={"static": True})
    stream: Stream = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, name: str, given: PyTree, by_row: bool, stream: Stream) -> "PerReplication":
        """From the public argument called ``name``, which is checked."""
        if _is_function(given):
            return cls(trace(_draw, given, (), jax.ShapeDtypeStruct((2,), jnp.uint32)), False, stream)
        try:
            source = jax.tree.map(without_weak_type, given)
        except TypeError:
            raise TypeError(
                f"`{name}` must be numbers, a pytree of them, or a function of a key; got {given!r}."
            ) from None
        return cls(source, by_row, stream)

    def check_rows(self, name: str, replications: int) -> None:
        if self.by_row and any(leaf.shape[:1] != (replications,) for leaf in jax.tree.leaves(self.source)):
            raise ValueError(
                f"`{name}` must have a row for each of the {replications} replications (a whole number of "
                f"groups), got shape {jax.tree.map(np.shape, self.source)}."
            )

    def example(self) -> PyTree:
        """The shapes for one replication."""
        shapes = self.source.program.outputs if isinstance(self.source, Traced) else self.source
        first_axis = 1 if self.by_row else 0
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[first_axis:], x.dtype), shapes)

    def zeros(self) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.example())

    def at(self, key: Array, number: Array) -> PyTree:
        """The value for the replication with this number."""
        if isinstance(self.source, Traced):
            return self.source(derive_key(key, self.stream, number))
        return jax.tree.map(lambda x: x[number], self.source) if self.by_row else self.source

    def drawn_with(self, words: Array) -> PyTree:
        """The value for a replication whose own key this is. It must not be given by row."""
        return self.source(words) if isinstance(self.source, Traced) else self.source


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedStep:
    """A step, with the way from its observation to rows. In continuous time the observation is an ``Event``."""

    function: Traced
    read: Callable[[PyTree], Rows]  # of an observation, or of an event's rate or reward. It is a pytree
    timed: bool = dataclasses.field(metadata={"static": True})

    @property
    def state_shapes(self) -> PyTree:
        return self.function.program.outputs[0]

    def rows(self, state: PyTree, u: Array) -> tuple[tuple[PyTree, PyTree], Array, OutputLayout]:
        """The next state with the observation's rows, the size of the control means in those, and their layout."""
        state, observation = self.function(state, u)

        def read(output: PyTree) -> Rows:
            return self.read(with_plain_means(output))  # the source counts the error of any estimated means

        rows, control_means, layout = read_event(observation, read) if self.timed else read(observation)
        return (state, rows), control_means, layout


class RunTimes(NamedTuple):
    """A run in continuous time is averaged over (warmup, horizon]."""

    horizon: PerReplication
    warmup: NDArray


class Chain(NamedTuple):
    """All the arrays that the replications of a long run depend on."""

    points: PointSource
    step: TracedStep
    start: PerReplication
    alpha: NDArray | None  # the coefficients of the controls, if they are fixed
    times: PyTree = None  # the ``RunTimes``, in continuous time
    partner: "Chain | None" = None  # the second run of a pair in continuous time


class GroupBlock(NamedTuple):
    """Some consecutive groups of replications. Its lanes go through all the groups for one member, then the next."""

    first: Scalar
    groups: Scalar  # without the padding
    width: Scalar  # with the padding


class ReplicationLane:
    """One replication, or both of an antithetic pair. What it takes and gives has these members along a first axis."""

    def __init__(self, backend: Backend, chain: Chain, block: GroupBlock, lane: Array):
        self.backend = backend
        self.chain = chain
        k = chain.points.k
        self.members: NDArray
        if k <= 2:
            offset = lane
            self.members = np.arange(k, dtype=np.int32)
        else:
            offset = lax.rem(lane, block.width)
            self.members = lax.div(lane, block.width)[None]
        # Padding repeats a real group, so it can bring no NaN of its own into a gradient.
        group = block.first + jnp.minimum(offset, jnp.maximum(block.groups - 1, 0))
        self.group = group.astype(jnp.uint32)
        self.numbers = group * k + self.members
        self.size = len(self.members)

    def values_of(self, given: PerReplication) -> PyTree:
        return self.backend.each(lambda number: given.at(self.chain.points.key, number), self.numbers)

    def start(self) -> PyTree:
        """The first state, in the types that the step gives."""

        def widen(x: Array, shape: jax.ShapeDtypeStruct) -> Array:
            return x if x.dtype == shape.dtype else x.astype(shape.dtype)

        return jax.tree.map(widen, self.values_of(self.chain.start), self.chain.step.state_shapes)

    def uniforms(self, first: Scalar, length: int) -> Array:
        """The uniforms of ``length`` steps from step ``first``, with shape (length, members, dim)."""
        steps = first + jnp.arange(length, dtype=jnp.int32)
        point = self.chain.points.group((np.uint32(0), self.group), self.backend.keep, steps)
        return self.backend.each(point, self.members).swapaxes(0, 1)

    def step(self, state: PyTree, u: Array) -> tuple[tuple[PyTree, PyTree], Array]:
        """The next state with the observation's rows, and the size of the control means in those."""
        return self.backend.each(lambda inputs: self.chain.step.rows(*inputs)[:2], (state, u))
