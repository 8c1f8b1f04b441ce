"""Subset simulation with levels that a pilot has fixed: P[event] as a product of conditional probabilities.

A stage runs short Markov chains that keep the standard normal given score > level, and counts the share of their
points that exceed the next level. The next stage's chains start from those points. With the levels and the step sizes
fixed in advance, the product of the shares is unbiased, however badly the chains mix (Del Moral 2004). So the error bar
can come from independent repeats of the whole procedure. It needs no fitted proposal, and so serves regions that no
mixture of normals fits.

Each lane runs one chain on the device. Only the resampling between stages is done on the host.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import ppf
from jaxvr.adaptive.importance.evaluator import ModelEvaluator
from jaxvr.adaptive.importance.rare_events.levels import Level
from jaxvr.lanes.bodies import Backend, Cost, MapBody
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sampling.generator import Stream, draw_uniforms
from jaxvr.sources.in_hand.data import analyse
from jaxvr.sources.in_hand.observations import IndependentRows
from jaxvr.sources.preparation import TracedModel
from jaxvr.stats.readout import Readout
from jaxvr.stats.sums.count import Count
from jaxvr.types import NDArray

_MIN_REPEATS = 32
_MAX_REPEATS = 256
_MIN_CHAINS = 16  # in one repeat; with fewer, most repeats would die out
_AMPLE_CHAINS = 256  # in one repeat; evaluations beyond these go to more repeats
_MIN_CHAIN_LENGTH = 10
_GOOD_CHAIN_LENGTH = 40  # a few long chains forget their common ancestors better than many short ones
_REDRAW_SHARE = 0.5  # of the moves, at most
_SPREAD_ALLOWANCE = 1.5  # times the repeats' coefficient of variation, for the skew of the interval
_MAX_STATE_NUMBERS = 2**22  # normals that all the chains hold together, unless that leaves too few chains
_STEP_SIZE_SPREAD = 3.0  # each step's size is the level's own, times a random factor between this and its inverse


class SubsetDesign(NamedTuple):
    """How the evaluations are divided."""

    repeats: int
    chains: int  # in each repeat
    chain_length: int

    @classmethod
    def within(cls, budget: int, stages: int, dim: int) -> "SubsetDesign | None":
        """Return a design of nearly ``budget`` evaluations, or None if that is too few for one."""
        per_stage = budget // stages
        min_lanes = _MIN_REPEATS * _MIN_CHAINS
        if per_stage < min_lanes * _MIN_CHAIN_LENGTH:
            return None
        lanes = max(min(per_stage // _GOOD_CHAIN_LENGTH, _MAX_STATE_NUMBERS // dim), min_lanes)
        repeats = min(max(lanes // _AMPLE_CHAINS, _MIN_REPEATS), _MAX_REPEATS)
        chains = lanes // repeats
        return cls(repeats, chains, chain_length=per_stage // (repeats * chains))

    @property
    def lanes(self) -> int:
        return self.repeats * self.chains


class SubsetRepeats(NamedTuple):
    estimates: np.ndarray  # one for each repeat; NaN if the score was NaN at some point
    event_points: np.ndarray  # a sample of the points in the event


class _Stage(NamedTuple):
    """The inputs of one stage."""

    model: TracedModel
    key: NDArray
    z: NDArray  # where each chain starts, with shape (lanes, dim)
    scores: NDArray
    level: NDArray
    next_level: NDArray
    step_size: NDArray


class _Chain(NamedTuple):
    """The state of one chain. Its ``survivor`` is a uniform choice among its points that exceeded the next level."""

    z: Array
    score: Array
    survivors: Array  # how many there were
    survivor_z: Array
    survivor_score: Array
    saw_nan: Array


def simulate_subsets(
    evaluator: ModelEvaluator, levels: list[Level], threshold: float, design: SubsetDesign
) -> SubsetRepeats:
    """Run the independent repeats, through these levels and then to the threshold."""
    generator = evaluator.generator
    dtype = float_dtype()
    body = MapBody(_run_chain, Cost(evaluator.footprint, design.chain_length), (design.chain_length,))
    # The first stage has no level, and steps so large that its points are independent of the start and of each other.
    levels = [Level(-np.inf, _STEP_SIZE_SPREAD), *levels]
    next_levels = [*(level.score for level in levels[1:]), threshold]
    z = np.zeros((design.lanes, evaluator.dim), dtype)
    scores = np.full(design.lanes, -np.inf, dtype)
    estimates = np.ones(design.repeats)
    for level, next_level in zip(levels, next_levels, strict=True):
        key = generator.integers(2**32, size=2, dtype=np.uint32)
        numbers = np.array([level.score, next_level, level.step_size], dtype)
        stage = _Stage(evaluator.model, key, z, scores, *numbers)
        survivors, z, scores, saw_nan = sum_lanes(body, stage, Extent(design.lanes, design.lanes)).each
        evaluator.count(design.lanes * design.chain_length)
        survivors = survivors.reshape(design.repeats, design.chains)
        estimates *= survivors.mean(1) / design.chain_length
        estimates[saw_nan.reshape(survivors.shape).any(1)] = np.nan
        parents = _resample(generator, survivors)
        z = z.T[parents]
        scores = scores[parents]
    return SubsetRepeats(estimates, z[np.repeat(estimates > 0, design.chains)])


def read_repeats(estimates: np.ndarray, key: Array, n: int) -> Readout:
    """Return the mean of the repeats with its error, for a run with this key that made n evaluations in all."""
    rows = IndependentRows(
        estimates.astype(float_dtype()), None, None, weights=None, alpha=None, group_size=1, folds=1, joint=False
    )
    readout = analyse(IndependentRows.measure, rows)
    probability = np.asarray(readout.mean, float)
    stderr = np.asarray(readout.stderr, float)
    variance_reduction = probability * (1 - probability) / n / stderr**2
    # A repeat is a product of shares, and so is about lognormal. A sample that has missed that long tail is too low,
    # and shows neither its skew nor its whole spread. So the interval allows at least for a lognormal's skew.
    variation = _SPREAD_ALLOWANCE * np.sqrt(len(estimates)) * safe_divide(stderr, probability)
    lognormal_skew = (variation**3 + 3 * variation) / np.sqrt(len(estimates))
    return dataclasses.replace(
        readout,
        variance_reduction=variance_reduction.astype(float_dtype()),
        skew=np.maximum(readout.skew, np.minimum(lognormal_skew, 1)).astype(float_dtype()),
        evidence=readout.evidence._replace(n=Count(n), keys=(key,)),
    )


def _resample(generator: np.random.Generator, counts: np.ndarray) -> np.ndarray:
    """Choose each lane's parent within its own repeat, in proportion to the counts, by systematic resampling.

    A repeat with no survivor has the estimate 0 for good, so any parents will do for it.
    """
    repeats, chains = counts.shape
    cumulative = np.cumsum(np.where(counts.any(1, keepdims=True), counts, 1), 1)
    positions = (generator.random((repeats, 1)) + np.arange(chains)) / chains * cumulative[:, -1:]
    parents = [np.searchsorted(ends[:-1], row, side="right") for ends, row in zip(cumulative, positions, strict=True)]
    return (np.array(parents) + chains * np.arange(repeats)[:, None]).ravel()


def _propose(z: Array, typical_step_size: NDArray, u: Array) -> Array:
    """Return a move that is reversible for the standard normal, from 2·dim + 2 uniforms. It is of one of two kinds.

    A preconditioned Crank-Nicolson step moves every coordinate a little, which suits a smooth score. The other kind
    redraws a few coordinates outright. That mixes far faster where the score only asks on which side of some threshold
    each coordinate lies, as that of a discrete-event simulation does.
    """
    dim = len(z)
    noise = ppf.normal(u[:dim])
    step_size = jnp.minimum(typical_step_size * jnp.exp((2 * u[-1] - 1) * np.log(_STEP_SIZE_SPREAD)), 1)
    nudged = jnp.sqrt(1 - step_size**2) * z + step_size * noise
    # Each coordinate is redrawn with a chance of half the step size, which is accepted about as often. If that would
    # seldom redraw any, it is done more strongly and less often.
    redrawn = jnp.where(u[dim : 2 * dim] < jnp.maximum(step_size / 2, 1 / dim), noise, z)
    redraw_chance = jnp.where(step_size < 1, _REDRAW_SHARE * jnp.minimum(dim * step_size / 2, 1), 0)
    return jnp.where(u[-2] < redraw_chance, redrawn, nudged)


def _run_chain(backend: Backend, stage: _Stage, lane: Array, length: int) -> tuple[Array, Array, Array, Array]:
    """Run one Metropolis chain. Return the number of its survivors, one of them with its score, and a NaN flag."""
    dim = stage.z.shape[1]

    def step(number: Array, chain: _Chain) -> _Chain:
        counter = jnp.asarray(number, jnp.uint32), lane.astype(jnp.uint32)
        u = draw_uniforms(stage.key, Stream.OWN, 2 * dim + 3, counter, backend.keep)
        proposal = _propose(chain.z, stage.step_size, u[:-1])
        proposed_score = stage.model.rows(proposal).values[0]
        # With no level, even a score of −∞ is accepted, so that the first stage's points are standard normal.
        accepted = (proposed_score > stage.level) | (stage.level == -np.inf)
        z = jnp.where(accepted, proposal, chain.z)
        score = jnp.where(accepted, proposed_score, chain.score)

        survives = score > stage.next_level
        survivors = chain.survivors + survives
        is_chosen = survives & (u[-1] * survivors < 1)  # reservoir sampling
        survivor_z = jnp.where(is_chosen, z, chain.survivor_z)
        survivor_score = jnp.where(is_chosen, score, chain.survivor_score)
        return _Chain(z, score, survivors, survivor_z, survivor_score, chain.saw_nan | jnp.isnan(proposed_score))

    z = jnp.asarray(stage.z)[lane]
    score = jnp.asarray(stage.scores)[lane]
    start = _Chain(z, score, jnp.zeros((), jnp.int32), z, score, jnp.zeros((), bool))
    last = backend.repeat(step, start, length, length)
    return last.survivors, last.survivor_z, last.survivor_score, last.saw_nan
