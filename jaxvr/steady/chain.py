"""A step function, its start and its random numbers, as one lane sees them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import on_host, own_rules
from jaxvr.engine import entry
from jaxvr.engine.body import Place
from jaxvr.engine.devices import Team
from jaxvr.engine.jobs import Backend, Sample
from jaxvr.engine.plan import describe
from jaxvr.engine.tiling import Tiling
from jaxvr.numerics import ceil_div
from jaxvr.sampling.deal import Dealer, groups_for, traits_of
from jaxvr.sampling.generator import Stream, derive
from jaxvr.sampling.samplers import Sampler
from jaxvr.stats.layout import Layout, alike, alpha_mode, flatten
from jaxvr.tracing.footprint import Footprint
from jaxvr.tracing.programs import Traced, trace, uniforms_of

MAX_STEPS = 2**30
_STRETCH = 64  # steps whose uniforms are drawn together, unless the lanes are few or the arrays large
_RESULTS = 2**21  # numbers that one block's lanes give back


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
            return self.source(derive(key, self.stream, number))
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

    def rows(self, state: Any, u: Array) -> tuple[tuple[Any, Any], Array, Layout]:
        state, observation = self.function(state, u)
        rows, taken, layout = self.read(observation)
        return (state, rows), taken, layout


class Chain(NamedTuple):
    """The variable part of a run."""

    dealer: Dealer
    step: Step
    start: PerReplication
    alpha: Any
    times: Any = None  # of a run in continuous time


def _advance(step: Any, args: Any, state: Any, u: Array) -> Any:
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

    with own_rules():
        return jax.tree.map(widened, state, result[0]), result[1]


@dataclasses.dataclass(frozen=True)
class Runs:
    """What is static about any long runs: ``groups`` × ``k`` of them, each of ``steps`` at most."""

    dim: int
    groups: int
    k: int
    steps: int
    layout: Layout
    footprint: Footprint
    folds: int
    team: Team

    @property
    def evaluations(self) -> int:
        return self.groups * self.k * self.steps

    @property
    def products(self) -> int:
        return 0  # they are summed once for a whole run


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
    read: Callable[[Any], Any] = flatten,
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
        traced = Step(trace(_advance, step, checks.arguments(args), state, uniforms_of(dim)), read)
        after = traced.function.program.outputs[0]
        if jax.tree.leaves(after) == jax.tree.leaves(state):
            break
        state = after
    with own_rules():
        layout, footprint = describe(traced, state, uniforms_of(dim))
        fixed = None if fixed is None else layout.fixed_alpha(fixed)
    runs = Runs(
        dim, groups, k, steps, dataclasses.replace(layout, joint=joint), footprint, folds if layout.q else 1, Team(mesh)
    )
    return runs, Chain(entry.dealer_for(key, sampler, dim), traced, start, fixed)


class Lane:
    """``abreast`` replications of one group. All that it gives has them along a first axis."""

    def __init__(self, backend: Backend, chain: Chain, place: Place, row: Array, lane: Array, abreast: int):
        self.backend, self.chain = backend, chain
        # Padding repeats a real group, so it can bring no NaN of its own into a gradient.
        self.group = place.group[1] + jnp.minimum(lane, jnp.maximum(place.groups - 1, 0)).astype(jnp.uint32)
        k = chain.dealer.k
        self.members = np.arange(k, dtype=np.int32) if abreast == k else row[None]
        self.numbers = self.group.astype(jnp.int32) * k + self.members

    def each(self, given: PerReplication) -> Any:
        return self.backend.each(lambda number: given.at(self.chain.dealer.key, number), self.numbers)

    def start(self) -> Any:
        wanted = self.chain.step.function.program.outputs[0]
        return jax.tree.map(
            lambda x, kind: x if x.dtype == kind.dtype else x.astype(kind.dtype), self.each(self.chain.start), wanted
        )

    def uniforms(self, first: Any, length: int) -> Array:
        """For ``length`` steps from ``first``: shape (length, abreast, dim)."""
        point = self.chain.dealer.group(
            (np.uint32(0), self.group), self.backend.keep, first + jnp.arange(length, dtype=jnp.int32)
        )
        return self.backend.each(point, self.members).swapaxes(0, 1)

    def step(self, state: Any, u: Array) -> tuple[tuple[Any, Any], Array]:
        """The next state and the rows, and what was taken from each row."""
        return self.backend.each(lambda both: self.chain.step.rows(*both)[:2], (state, u))


class Blocks:
    """A way through blocks of replications, each of which gives back ``results`` numbers."""

    go = None
    body: Any

    def __init__(self, runs: Runs, backend: Backend, chain: Chain, results: int):
        self.runs, self.backend, self.chain = runs, backend, chain
        points, deep = backend.points(runs.footprint), backend.depth > 1
        lanes = min(_RESULTS // results, points) if deep else max(points // _STRETCH, min(points, 64))
        across = Tiling.even(runs.groups, max(lanes // runs.k, 1), runs.team)
        self.tiling = Tiling(runs.groups, runs.k, across, runs.k, runs.team)
        self.passes, self.abreast = self.tiling.passes, 2 if deep and runs.k == 2 else 1
        self.longest = max(
            min(_STRETCH, 8 * _STRETCH // runs.footprint.widest) if deep else points // (across * runs.k), 1
        )

    def stretch(self, steps: int) -> int:
        """How many steps to draw together, so that ``steps`` split evenly."""
        return ceil_div(steps, ceil_div(steps, self.longest))

    def inputs(self, place: Place) -> Any:
        return self.chain, place._replace(
            groups=np.int32(place.groups) if isinstance(place.groups, int) else place.groups
        )

    def sample(self) -> Sample:
        return Sample(self.body, self.inputs(Place(*self.tiling.block(0))), max(self.tiling.across // 2, 1))

    def room(self, i: int, state: Any) -> int:
        return 1

    def block(self, turn: Any) -> tuple[Any, Any]:
        """The body's results, each of shape (..., k, across), and how many of those groups are not padding."""
        place, k = Place(*self.tiling.block(0 if self.passes == 1 else turn)), self.runs.k
        found = self.backend.grid(
            self.body, self.inputs(place), (k // self.abreast, self.tiling.across), self.runs.steps
        )
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-3], k, -1), found), place.groups
