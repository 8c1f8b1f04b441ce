"""Finding the regions in which a score passes a threshold, on the host.

Stages that each keep a tenth of the points climb to the event (subset simulation; Au and Beck 2001). Scouts look
for what the climb lost, and a mixture is fitted to all that was found.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxvr.adaptive.importance import mixtures
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.adaptive.importance.probing import Probe
from jaxvr.numerics import float_dtype

_STEPS = 10  # of each chain in a stage, which starts from a tenth of the points
_CLIMB = 0.6  # of n, at most, for the stages
_WORTH = 0.2  # independent points, for each point of a chain
_EARLY = 2  # the stage that shows the ways up, while each still has many chains
_MOST_AXES = 256


class _Climb(NamedTuple):
    top: np.ndarray  # points in the event, or as near as the search came
    early: np.ndarray
    stages: int
    stall: str | None


def _scores(probe: Probe, z: np.ndarray, batch: int) -> np.ndarray:
    """In batches of one size, so that one compilation serves the whole search."""
    return np.concatenate([probe.values(part)[:, 0] for part in np.split(z, len(z) // batch)])


def _climb(probe: Probe, threshold: float, chains: int, budget: float) -> _Climb:
    generator, stride, stages, level = probe.generator, 0.6, 0, -np.inf
    early = z = generator.standard_normal((chains * _STEPS, probe.dim))
    scores = _scores(probe, z, chains)
    while (hits := scores > threshold).sum() < chains:
        last, level = level, np.sort(np.nan_to_num(scores, nan=-np.inf))[-chains - 1]
        if level >= np.nanmax(scores):  # a plateau at the top: step onto it, if that is still a step
            level = np.max(scores[scores < level], initial=-np.inf)
        flat = level <= last or stride < 1e-3
        if flat or probe.spent + len(z) > budget:  # an event on a plateau of its own may still have been found
            stall = None if hits.sum() > 20 else "flat" if flat else "budget"
            return _Climb(z[hits if hits.any() else scores > level], early, stages, stall)
        seeds = np.sort(np.resize(generator.permutation(np.flatnonzero(scores > level)), chains))
        here, heights, visited = z[seeds], scores[seeds], []
        for _ in range(_STEPS):  # moves that keep the standard normal, refused when they fall below the level
            moved = np.sqrt(1 - stride**2) * here + stride * generator.standard_normal(here.shape)
            new = _scores(probe, moved, chains)
            here, heights = np.where((new > level)[:, None], moved, here), np.where(new > level, new, heights)
            stride = min(stride * np.exp((new > level).mean() - 0.4), 1.0)
            visited.append((here, heights))
        z, scores = (np.stack(each, 1).reshape(len(z), *each[0].shape[1:]) for each in zip(*visited, strict=True))
        stages += 1
        early = z if stages <= _EARLY else early
    return _Climb(z[hits], early, stages, None)


def _scouts(generator: np.random.Generator, climb: _Climb) -> Mixture:
    """Where to look for a region that the climb lost or never saw: on from its early stage, all around, and out
    along each axis, all as far as a region that holds a few hundredths of the event would lie.
    """
    reach, dim = -special.ndtri(0.1 ** (climb.stages + 1.5)), climb.early.shape[1]
    early = mixtures.best_fit(generator, climb.early, np.ones(len(climb.early)), narrow=False, worth=_WORTH).means
    groups = [early / np.maximum(np.linalg.norm(early, axis=1, keepdims=True), 1)]
    groups += [np.vstack([np.eye(dim), -np.eye(dim)])] if dim <= _MOST_AXES else []
    onward = (Mixture(np.full(len(x), 1 / len(x)), reach * x, np.ones_like(x)) for x in groups)
    return Mixture.joined(Mixture.standard(dim, np.sqrt(1 + reach**2 / dim)), *onward)


def _refined(probe: Probe, threshold: float, climb: _Climb, chains: int, count: int) -> tuple[Mixture, float]:
    """Three rounds of independent points are pooled, as draws from their blend, so a region once seen is kept."""
    generator, proposals, z, at_the_end = probe.generator, list[Mixture](), climb.top[:0], 0.0
    mixture = mixtures.covering(generator, climb.top, np.ones(len(climb.top)), _WORTH)
    for scouting in (True, False, False):
        proposals.append(_scouts(generator, climb) if scouting else mixture.guarded())
        fresh = proposals[-1].sample(generator, count)
        z = generator.permutation(np.vstack([z, fresh[_scores(probe, fresh, chains) > threshold]]))
        if not len(z):
            continue
        weights = special.softmax(-special.logsumexp([each.log_ratio(z) for each in proposals], 0))
        if not scouting and mixtures.effective_size(weights) > 30:
            mixture = mixtures.covering(generator, z, weights)
            at_the_end = weights @ (abs(z).max(1) > -special.ndtri(2 * np.finfo(float_dtype()).eps))
        else:  # a few points carry the weight just when they have found a likelier region than the climb did
            mixture = Mixture.joined(mixture, mixtures.covering(generator, z, mixtures.tempered(weights)))
    return mixture.guarded(), at_the_end


def search(probe: Probe, threshold: float, n: int) -> tuple[Mixture | None, float, str | None]:
    """Where to sample, if the event is rare; its share at the ends of the grid; and why the search stalled."""
    chains = max(min(n // 40 // _STEPS, 2**22 // probe.dim // _STEPS, 2**12), 10)
    climb = _climb(probe, threshold, chains, _CLIMB * n)
    if not climb.stages or not len(climb.top):
        return None, 0.0, climb.stall
    count = max(min(n // 16 // chains, 8 * _STEPS), 1) * chains
    return *_refined(probe, threshold, climb, chains, count), climb.stall
