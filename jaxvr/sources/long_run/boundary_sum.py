"""What jumps add to the derivative of a long run's mean.

Further replications go through windows of a few steps. In each, a jump of the last step is sought among the window's
uniforms, as for a model that ends. The runs on its two sides then go on with common numbers until their states rejoin,
and the jump is all that they differ by until then.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import tree_stop_gradient
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.numerics import ceil_div, compensated_add, float_dtype, tree_where
from jaxvr.sampling.generator import Stream, draw_uniforms
from jaxvr.sources import jobs
from jaxvr.sources.boundary_terms import Missing
from jaxvr.sources.independent.boundary_sum import OneSum, searching
from jaxvr.sources.long_run.chain import Chain, PerReplication, Runs, Step
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import Traced, uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import boundary, notices
from jaxvr.transforms.discontinuities.influence import NOTHING, UNIFORM, Trait
from jaxvr.transforms.discontinuities.sites import Address, Sites

WINDOW = 16  # steps
FOLLOWED = 1024  # steps at most, for which two sides that do not rejoin are followed
_STALE = 0.01  # the share of windows that may fail to see what decides their jump
_LOST = (
    f"it is decided by a draw made over {WINDOW} steps before, or follows an endless stretch of time; the result is NaN"
)


def _observed(step: Step, state: Any, u: Array) -> tuple[Any, Array, Array, Array]:
    """The next state, the time that the step takes, all that it earns, and what of that it earns at its end."""
    (state, rows), _, _ = step.rows(state, u)
    if not isinstance(rows, tuple):
        return state, jnp.ones((), float_dtype()), rows, jnp.zeros_like(rows)
    duration, rate, reward = rows
    return state, duration, rate * duration + reward, reward


def _moved(flags: Any) -> list[Trait]:
    return [Trait.MOVED if flag else NOTHING for flag in flags]


@functools.lru_cache(maxsize=compiling.CAPACITY)
def _sites_of(given: Shapes, moving: tuple[tuple[bool, ...], ...], dim: int) -> tuple[Sites, list[Any]]:
    """Those of a step, and all obstacles, with those of a start that is drawn."""
    (step, start), obstacles = given.examples(), []
    traits = _moved(moving[1])
    if isinstance(start.source, Traced):
        closed = jax.make_jaxpr(Traced.__call__)(start.source, jax.ShapeDtypeStruct((2,), np.uint32))
        drawn = Sites(closed, [*traits, Trait.RANDOM])
        traits, obstacles = (
            [x & ~Trait.ROUGH | UNIFORM if Trait.ROUGH in x else x for x in drawn.results],
            drawn.obstacles,
        )
    closed = jax.make_jaxpr(_observed)(step, step.function.program.outputs[0], uniforms_spec(dim))
    sites = Sites(closed, [*_moved(moving[0]), *traits, UNIFORM], len(traits))
    return sites, obstacles + sites.obstacles


@dataclasses.dataclass(frozen=True)
class _Window:
    """A course through some steps from a state. The steps before number 0 do nothing."""

    sites: Sites
    leaves: list[Any]  # of the step
    state: list[Any]
    numbers: Array

    def preference(self, address: Address, slopes: Array) -> Array:
        ages = np.arange(len(self.numbers))[::-1]
        return jnp.repeat((0.5 ** np.minimum(16 * ages, 16 + 4 * ages)).astype(float_dtype()), len(slopes) // len(ages))

    def _led(self, u: Array, step: Any, extra: Any = None) -> tuple[list[Any], Any, Array]:
        """The state before the last step, with the largest ``extra`` of the steps; and the last step's uniforms."""

        def one(carry: Any, now: tuple[Array, Array]) -> Any:
            results, extra = step([*self.leaves, *carry[0], now[1]], carry[1])
            return tree_where(now[0] >= 0, (results[: len(self.state)], extra), carry), None

        u = u.reshape(len(self.numbers), -1)
        return *lax.scan(one, (self.state, extra), (self.numbers[:-1], u[:-1]))[0], u[-1]

    def locate(self, address: Address, u: Array, see_through: bool = True) -> tuple[Array, Array]:
        state, _, last = self._led(u, lambda inputs, _: (self.sites.plain(inputs, see_through), None))
        return self.sites.locate(address, [*self.leaves, *state, last], see_through)

    def straddle(self, address: Address, rising: Array, side: Array, u: Array) -> tuple[Any, Array, Array]:
        """A jump of an earlier step takes all later ones that cross with it, since it is followed through them."""

        def watched(inputs: list[Any], tied: Array) -> Any:
            results, seen = self.sites.straddle(address._replace(site=np.int32(-1)), rising, side, inputs)
            return results, tied | seen.tied

        state, tied, last = self._led(u, watched, jnp.zeros((), bool))
        results, seen = self.sites.straddle(address, rising, side, [*self.leaves, *state, last])
        return results, seen.position, tied | seen.tied

    def is_stale(self, address: Address, u: Array) -> Array:
        """Whether the position is new, and rests on the first state alone."""
        smooth = [j for j, traits in enumerate(self.sites.results[: len(self.state)]) if Trait.SMOOTH in traits]
        if not smooth:
            return jnp.zeros((), bool)

        def position(scales: Array, shift: Array) -> tuple[Array, Array]:
            state = [x + scales * (1 + j / np.pi) if j in smooth else x for j, x in enumerate(self.state)]
            start = dataclasses.replace(self, state=[x.astype(y.dtype) for x, y in zip(state, self.state, strict=True)])
            shifted = u + shift * u * (1 - u) * jnp.cos(jnp.arange(len(u), dtype=u.dtype))
            state, before, last = start._led(
                shifted,
                lambda x, _: (self.sites.plain(x, True), self.sites.locate(address, x)[0]),
                jnp.zeros((), float_dtype()),
            )
            now = self.sites.locate(address, [*self.leaves, *state, last], True)[0]
            return now, now != before

        (by_state, by_uniforms), new = jax.jacfwd(position, (0, 1), has_aux=True)(*jnp.zeros(2, float_dtype()))
        return new & (by_state != 0) & (by_uniforms == 0)


class _Sums(NamedTuple):
    """Over the windows that count. The jumps are zeros with a derivative."""

    earned_jumps: Any
    time_jumps: Any
    earned: Any
    rewards: Any
    time: Any
    windows: Any
    stale: Any


def _apart(states: list[Array]) -> Array:
    words = [jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x for x in states]
    return functools.reduce(jnp.logical_or, [(x != x[1]).any() for x in words], jnp.zeros((), bool))


@dataclasses.dataclass(frozen=True)
class _Replications:
    """A lane takes one replication. In continuous time there is no last step to stop at, but a horizon."""

    sites: Sites
    dim: int
    steps: int
    load: Cost

    def __call__(self, backend: Backend, inputs: Any, lanes: Array, live: Array) -> Terms:
        (chain, warmup), first = inputs
        found = backend.lanes(functools.partial(self._lane, backend, chain, warmup), first + lanes)
        return Terms(jax.tree.map(lambda x: jnp.where(live, x, 0).sum(-1), found))

    def _lane(self, backend: Backend, chain: Chain, warmup: Any, number: Array) -> tuple[_Sums, Array]:
        key, sites, leaves = chain.points.key, self.sites, jax.tree.leaves(chain.step)
        length, timed, carried = min(WINDOW, self.steps), chain.times is not None, len(sites.results) - 3
        horizon = chain.times[0].at(key, number).astype(float_dtype()) if timed else None

        def uniforms(stream: Stream, dim: int, numbers: Any) -> Array:
            return draw_uniforms(key, stream, dim, (jnp.asarray(numbers).astype(np.uint32), number.astype(np.uint32)))

        def counts(step: Array) -> Any:
            return timed or (step >= warmup) & (step < self.steps)

        def followed(found: boundary.Crossing, now: Array) -> tuple[Array, Array]:
            def gained(results: list[Array], step: Array) -> list[Array]:
                return [jnp.where(counts(step), x - x[1], 0) for x in results[carried : carried + 2]]

            def further(run: Any) -> Any:
                step, states, totals = run
                u = uniforms(Stream.JUMPS, self.dim, step)
                results = jax.vmap(lambda state: sites.plain([*tree_stop_gradient(leaves), *state, u]))(states)
                return step + 1, results[:carried], [*map(jnp.add, totals, gained(results, step))]

            def going(run: Any) -> Array:
                return (found.weight != 0) & (run[0] <= jnp.minimum(now + FOLLOWED, self.steps - 1)) & _apart(run[1])

            start = now + 1, found.results[:carried], gained(found.results, now)
            time, earned = lax.while_loop(going, further, start)[2] if carried else start[2]
            return boundary.jump(earned), boundary.jump(time)

        def jumps(state: list[Any], numbers: Array, u: Array) -> tuple[Array, Array, Array]:
            still = _Window(sites, tree_stop_gradient(leaves), tree_stop_gradient(state), numbers)
            found = boundary.cross(still, u, uniforms(Stream.CHOICES, boundary.CHOICES, numbers[-1]))
            position = _Window(sites, leaves, state, numbers).locate(found.address, found.point, False)[0]
            earned, time = (boundary.term(length * found.weight, x, position) for x in followed(found, numbers[-1]))
            return earned, time, still.is_stale(found.address, u).astype(float_dtype())

        def window(w: Array, carry: Any) -> Any:
            state, clock, (sums, lost) = carry
            numbers = last + w * length + np.arange(1 - length, 1, dtype=np.int32)
            u = uniforms(Stream.JUMPS, self.dim, numbers)

            def one(state: list[Any], now: tuple[Array, Array]) -> Any:
                results = sites.plain([*leaves, *state, now[1]])
                made = [jnp.where(now[0] >= 0, x, 0) for x in results[carried:]]
                return tree_where(now[0] >= 0, results[:carried], state), made

            after, made = lax.scan(one, state, (numbers, u))
            time, earned, rewards = (x.sum(0) for x in made)
            zeros = jumps(state, numbers, u.ravel()) if sites.sought else (nothing.earned, nothing.time, nothing.time)
            more = _Sums(
                zeros[0],
                zeros[1],
                tree_stop_gradient(earned),
                tree_stop_gradient(rewards),
                time,
                np.ones((), float_dtype()),
                zeros[2],
            )
            wanted = clock[0] >= warmup if timed else numbers[-1] < self.steps
            clock = compensated_add(clock[0], clock[1], tree_stop_gradient(time))
            return after, clock, compensated_add(sums, lost, tree_where(wanted, more, nothing))

        def going(carry: Any) -> Array:
            return (carry[1][0] < tree_stop_gradient(horizon)) | (carry[2][0].windows == 0) & (carry[1][0] < jnp.inf)

        rows, zero = (
            np.zeros(x.shape, float_dtype()) for x in (sites.closed.out_avals[-1], sites.closed.out_avals[-3])
        )
        nothing, limit = _Sums(rows, zero, rows, rows, zero, zero, zero), ceil_div(self.steps, length)
        last = (length * uniforms(Stream.CHOICES, 1, -1)[0]).astype(np.int32)  # at random, as a chain may be periodic
        start = [*_started(chain.start, chain.step, key, number)], (zero, zero), (nothing, nothing)
        sums = backend.repeat(window, jax.tree.map(jnp.asarray, start), limit, limit, going if timed else None)[2][0]
        span = horizon - chain.times[1] if timed else jnp.ones((), float_dtype())
        return sums, (span - tree_stop_gradient(span)) / tree_stop_gradient(span)


def _started(start: PerReplication, step: Step, key: Array, number: Array) -> list[Array]:
    pairs = zip(*map(jax.tree.leaves, (start.at(key, number), step.function.program.outputs[0])), strict=True)
    return [x if x.dtype == kind.dtype else x.astype(kind.dtype) for x, kind in pairs]


def _missing(operands: Any, moving: Any, *, runs: Runs) -> Missing:
    """For the operands (chain, warm-up)."""
    chain, flags = operands[0], moving[0]
    parts = tuple(tuple(jax.tree.leaves(x)) for x in (flags.step, flags.start))
    sites, obstacles = _sites_of(Shapes.of((chain.step, chain.start)), parts, runs.dim)
    program, replications = chain.step.function.program, runs.groups * runs.k
    # A reward counts if it comes before the horizon, which is itself a jump.
    ending = chain.times is not None and program.outputs[1].reward is not None and not sites.sealed
    ending = ending and (Trait.MOVED in sites.results[-3] or any(jax.tree.leaves(flags.times)))
    places = [site.place for site in sites.sought] or program.tracebacks[0][-1:]

    def zeros(operands: Any) -> Array:
        footprint = runs.footprint._replace(widest=WINDOW * runs.footprint.widest, saved=WINDOW * runs.footprint.saved)
        body = _Replications(
            sites, runs.dim, runs.steps, searching(sites, footprint, points=runs.steps, forward=runs.load.forward)
        )
        sums, longer = jobs.run(OneSum(body, replications, runs.devices, False), (operands, None))
        found, time = sums.earned_jumps, tree_stop_gradient(sums.time)
        if chain.times is None:
            found /= (runs.steps - operands[1]).astype(float_dtype()) * float(replications)
        else:
            found = (found - tree_stop_gradient(sums.earned) / time * sums.time_jumps) / time
            found += tree_stop_gradient(sums.rewards) / time * (longer / replications - (sums.time - time) / time)
        sound = tree_stop_gradient((sums.stale <= _STALE * sums.windows) & (time < jnp.inf))
        if not checks.is_traced(sound) and not sound:
            notices.warn(notices.described([(place, _LOST) for place in places], operands))
        return found * jnp.where(sound, 1, jnp.nan)

    return Missing(zeros if sites.sought or ending else None, places, obstacles)


def finder(jumps: Any, runs: Runs) -> Any:
    """For ``attached``, from a public call's ``jumps``."""
    return functools.partial(_missing, runs=runs) if checks.switch("jumps", jumps) else None
