"""Climbing to a rare event through levels of the score that each keep a tenth of the points (Au and Beck 2001)."""

import enum
from typing import NamedTuple

import numpy as np

from jaxvr.adaptive.importance.evaluator import ModelEvaluator

CHAIN_LENGTH = (
    10  # a stage starts a Markov chain from each point in the top tenth, so it has as many points as the last
)
_EARLY_STAGE = 2  # at which every way up to the event still has many chains
_TARGET_ACCEPTANCE = 0.4
_MIN_STEP_SIZE = 1e-5  # smaller steps are lost in the rounding of float32
_MIN_HITS = 20  # a climb that stops early with more points than this in the event has found it all the same


class Stall(enum.Enum):
    """Why a climb ended short of the event."""

    FLAT_SCORE = enum.auto()
    OUT_OF_BUDGET = enum.auto()


class Level(NamedTuple):
    """A level that the climb passed, and the step size that suited the chains above it."""

    score: float
    step_size: float


class Ascent(NamedTuple):
    """What a climb found."""

    levels: list[Level]
    top_points: np.ndarray  # in the event, or as near to it as the climb came
    early_points: np.ndarray  # of an early stage
    stall: Stall | None


class Particles(NamedTuple):
    """Points with their scores."""

    z: np.ndarray
    scores: np.ndarray

    def take(self, indices: np.ndarray) -> "Particles":
        return Particles(self.z[indices], self.scores[indices])


def evaluate_scores(evaluator: ModelEvaluator, z: np.ndarray) -> np.ndarray:
    return evaluator.values(z)[:, 0]


def _move_above(
    evaluator: ModelEvaluator, particles: Particles, level: float, step_size: float
) -> tuple[Particles, float]:
    """Take one Metropolis step that keeps the standard normal given score > level; also return the share accepted.

    The proposal is preconditioned Crank-Nicolson, which keeps the standard normal in any dimension. So it is refused
    only if it falls below the level.
    """
    noise = evaluator.generator.standard_normal(particles.z.shape)
    z = np.sqrt(1 - step_size**2) * particles.z + step_size * noise
    scores = evaluate_scores(evaluator, z)
    accepted = scores > level
    moved = Particles(np.where(accepted[:, None], z, particles.z), np.where(accepted, scores, particles.scores))
    return moved, accepted.mean()


def climb(evaluator: ModelEvaluator, threshold: float, chains: int, budget: float) -> Ascent:
    """Raise the level until a tenth of the points are in the event, or the evaluator has spent ``budget``."""
    generator = evaluator.generator
    z = generator.standard_normal((chains * CHAIN_LENGTH, evaluator.dim))
    particles = Particles(z, evaluate_scores(evaluator, z))
    early_points = z
    step_size = 0.6
    level = -np.inf
    levels: list[Level] = []
    while np.sum(particles.scores > threshold) < chains:
        last_level = level
        level = _next_level(particles.scores, chains)
        is_flat = level <= last_level or step_size < _MIN_STEP_SIZE
        if is_flat or evaluator.spent + len(z) > budget:
            hits = particles.scores > threshold
            top_points = particles.z[hits if hits.any() else particles.scores > level]
            stall = Stall.FLAT_SCORE if is_flat else Stall.OUT_OF_BUDGET
            return Ascent(levels, top_points, early_points, None if hits.sum() > _MIN_HITS else stall)
        survivors = generator.permutation(np.flatnonzero(particles.scores > level))
        starts = particles.take(np.sort(np.resize(survivors, chains)))
        particles, step_size = _run_chains(evaluator, starts, level, step_size)
        levels.append(Level(level, step_size))
        if len(levels) <= _EARLY_STAGE:
            early_points = particles.z
    return Ascent(levels, particles.z[particles.scores > threshold], early_points, None)


def _next_level(scores: np.ndarray, survivors: int) -> float:
    """Return the level that so many scores exceed. If more than that are tied at the top, return the next below."""
    level = np.sort(np.nan_to_num(scores, nan=-np.inf))[-survivors - 1]
    if level >= np.nanmax(scores):
        return np.max(scores[scores < level], initial=-np.inf)
    return level


def _run_chains(
    evaluator: ModelEvaluator, particles: Particles, level: float, step_size: float
) -> tuple[Particles, float]:
    """Return all the points of a chain from each particle, chain after chain, and the step size as it was tuned."""
    visited = []
    for _ in range(CHAIN_LENGTH):
        particles, acceptance = _move_above(evaluator, particles, level, step_size)
        step_size = min(step_size * np.exp(acceptance - _TARGET_ACCEPTANCE), 1.0)
        visited.append(particles)
    z = np.stack([step.z for step in visited], 1).reshape(-1, evaluator.dim)
    scores = np.stack([step.scores for step in visited], 1).ravel()
    return Particles(z, scores), step_size
