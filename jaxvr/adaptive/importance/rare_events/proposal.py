"""Fitting an importance-sampling proposal to every region of a rare event, from the points that a climb reached."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxvr.adaptive.importance import fitting
from jaxvr.adaptive.importance.evaluator import ModelEvaluator
from jaxvr.adaptive.importance.mixtures import Mixture, pooled_log_ratio
from jaxvr.adaptive.importance.rare_events.levels import Ascent, evaluate_scores
from jaxvr.numerics import float_dtype

_ROUNDS = 3  # of independent points; the first explores
_CHAIN_EFFICIENCY = 0.2  # the independent points that each point of a Markov chain is worth
_MAX_EXPLORED_AXES = 256


class EventProposal(NamedTuple):
    mixture: Mixture
    events: float  # (Σw²)²/Σw⁴ over the last round's points in the event: how many of them carry the variance
    share_at_grid_end: float  # of the event, that has some uniform in the last two cells of its grid


def fit_proposal(evaluator: ModelEvaluator, threshold: float, ascent: Ascent, round_size: int) -> EventProposal:
    """Fit a mixture to the top of the climb, and refit it to rounds of independent points.

    The rounds are pooled, so a region that was seen once is kept.
    """
    generator = evaluator.generator
    top_points = ascent.top_points
    mixture = fitting.cover_event(generator, top_points, np.ones(len(top_points)), _CHAIN_EFFICIENCY)
    proposals: list[Mixture] = []
    hits = top_points[:0]
    share_at_grid_end = 0.0
    for round_number in range(_ROUNDS):
        is_exploring = round_number == 0
        proposals.append(_exploration(generator, ascent) if is_exploring else mixture.with_defensive_component())
        z = proposals[-1].sample(generator, round_size)
        new_hits = z[evaluate_scores(evaluator, z) > threshold]
        # They are shuffled because the number of components is judged on one half, from a fit to the other.
        hits = generator.permutation(np.vstack([hits, new_hits]))
        if not len(hits):
            continue
        weights = special.softmax(-pooled_log_ratio(proposals, hits))
        if not is_exploring and fitting.effective_size(weights) > fitting.MIN_EFFECTIVE_SIZE:
            mixture = fitting.cover_event(generator, hits, weights)
            share_at_grid_end = weights @ is_at_grid_end(hits)
        else:
            # A few points carry all the weight just when they have found a likelier region than the climb did.
            mixture = Mixture.join(mixture, fitting.cover_event(generator, hits, fitting.temper(weights)))
    squared_weights = special.softmax(-2 * proposals[-1].log_ratio(new_hits)) if len(new_hits) else np.zeros(1)
    events = float(fitting.effective_size(squared_weights))
    return EventProposal(mixture.with_defensive_component(), events, share_at_grid_end)


def is_at_grid_end(z: np.ndarray) -> np.ndarray:
    """Whether each point has some uniform in the last two cells of the grid, at either end."""
    return abs(z).max(1) > -special.ndtri(2 * np.finfo(float_dtype()).eps)


def _exploration(generator: np.random.Generator, ascent: Ascent) -> Mixture:
    """Return a proposal that looks for regions which the climb lost or never saw.

    It looks in all directions, onward from the climb's early stage, and along each axis. In each case it looks as far
    out as a region with a few hundredths of the event's probability would lie.
    """
    early_points = ascent.early_points
    dim = early_points.shape[1]
    radius = -special.ndtri(0.1 ** (len(ascent.levels) + 1.5))
    early_means = fitting.select_mixture(
        generator, early_points, np.ones(len(early_points)), allow_narrow=False, efficiency=_CHAIN_EFFICIENCY
    ).means

    def along(directions: np.ndarray) -> Mixture:
        return Mixture(np.full(len(directions), 1 / len(directions)), radius * directions, np.ones_like(directions))

    parts = [Mixture.centred(dim, np.sqrt(1 + radius**2 / dim))]
    parts.append(along(early_means / np.maximum(np.linalg.norm(early_means, axis=1, keepdims=True), 1)))
    if dim <= _MAX_EXPLORED_AXES:
        parts.append(along(np.vstack([np.eye(dim), -np.eye(dim)])))
    return Mixture.join(*parts)
