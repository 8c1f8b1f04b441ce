"""Mixtures of normals to sample from, fitted on the host to weighted points."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxvr.numerics import float_dtype

_SLOTS = 256  # shares are whole numbers of these, so that no uniform falls on the edge between two parts
_DEFENSIVE = 1  # slots that the standard normal keeps, which holds every weight below 256
_WIDER = 1.6  # than its fitted variance, for a narrow part: a peak is not quite normal, and its tails get the weights
_SHOULDER = 0.1  # of a narrow part's share, for a copy twice as wide
_PATCHES, _PATCH = 64, 0.02  # the most parts that are added to cover an event, and the share of each
_UNCOVERED = 20  # times the usual weight
_HUGE = 100  # times the mean
_CLEAR = 3.0  # standard errors by which a mean must differ from 0, or a variance from 1, to count in full


class Mixture(NamedTuple):
    """Parts with independent coordinates: shapes (parts,), (parts, dim) and (parts, dim)."""

    shares: Any
    means: Any
    scales: Any

    @classmethod
    def standard(cls, dim: int, scale: float = 1.0) -> "Mixture":
        return cls(np.ones(1), np.zeros((1, dim)), np.full((1, dim), scale))

    @classmethod
    def joined(cls, *mixtures: "Mixture") -> "Mixture":
        shares, means, scales = map(np.concatenate, zip(*mixtures, strict=True))
        return cls(shares / shares.sum(), means, scales)

    def guarded(self) -> "Mixture":
        """With the standard normal as a first, defensive part (Hesterberg 1995), in the working precision."""
        slots = np.maximum(np.floor(self.shares * (_SLOTS - _DEFENSIVE - len(self.shares))), 1)
        slots[slots.argmax()] += _SLOTS - _DEFENSIVE - slots.sum()
        defensive = Mixture.standard(self.means.shape[1])._replace(shares=np.array([_DEFENSIVE]))
        return Mixture(*(x.astype(float_dtype()) for x in Mixture.joined(defensive, self._replace(shares=slots))))

    def with_shoulders(self) -> "Mixture":
        """Each narrow part gives a share to a wider copy of itself.

        Where a peak's flank outlasts its part, the defensive points alone are too few to find it. Most runs would
        then be a little low, and their error bars would not show it.
        """
        narrow = (self.scales < 0.7).any(1)
        given, wider = _SHOULDER * narrow * self.shares, np.clip(2 * self.scales, None, np.maximum(self.scales, 1))
        return Mixture.joined(
            self._replace(shares=self.shares - given), Mixture(given[narrow], self.means[narrow], wider[narrow])
        )

    def with_a_broad_part(self) -> "Mixture":
        """One more part spans all the others, for regions that are too slight to have had their own."""
        mean = self.shares @ self.means
        scale = np.sqrt(self.shares @ (self.scales**2 + (self.means - mean) ** 2) * (1 + 1.5 / len(mean) ** 0.5))
        return Mixture(
            np.append(0.8 * self.shares, 0.2), np.vstack([self.means, mean]), np.vstack([self.scales, scale])
        )

    def with_scouts(self, scale: float) -> "Mixture":
        """A quarter of the points go everywhere, to look for regions that are not yet known."""
        return Mixture.joined(self._replace(shares=3 * self.shares), Mixture.standard(self.means.shape[1], scale))

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        part = generator.choice(len(self.shares), count, p=np.float64(self.shares) / np.float64(self.shares).sum())
        return self.means[part] + self.scales[part] * generator.standard_normal((count, self.means.shape[1]))

    def log_parts(self, z: np.ndarray) -> np.ndarray:
        """Each part's share of the density over the standard normal's, shape (points, parts)."""
        precision = np.float64(self.scales) ** -2
        quadratic = z * z @ (1 - precision).T + 2 * z @ (precision * self.means).T - (precision * self.means**2).sum(1)
        return np.log(self.shares) - np.log(self.scales).sum(1) + quadratic / 2

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.log_parts(z), 1)


def effective_size(weights: np.ndarray) -> Any:
    return weights.sum(0) ** 2 / np.maximum((weights**2).sum(0), 1e-300)


def tempered(weights: np.ndarray) -> np.ndarray:
    """Weights that are too uneven to fit to, made more alike."""
    return next((x for x in (weights**power for power in (1, 0.5, 0.25)) if effective_size(x) > 30), weights**0.1)


def _shrunk(offset: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each row less its noise: as a whole (James and Stein 1961), but for the entries that stand out alone."""
    scores = offset / error
    alone = scores**2 > _CLEAR**2 + 2 * np.log(offset.shape[1])
    rest = np.where(alone, 0, scores**2).sum(1, keepdims=True)
    return offset * np.where(alone, 1, np.maximum(1 - (~alone).sum(1, keepdims=True) / np.maximum(rest, 1e-300), 0))


def _refitted(z: np.ndarray, belonging: np.ndarray, narrow: bool, worth: float) -> Mixture:
    """One step of EM, from weights of shape (points, parts). Each point is ``worth`` this many independent ones."""
    belonging = belonging[:, belonging.sum(0) > 1e-4 * belonging.sum()]
    mass, size = belonging.sum(0)[:, None], np.maximum(worth * effective_size(belonging)[:, None], 1)
    means = belonging.T @ z / mass
    # A variance from a few points is far too small, so a unit one counts as two more of them.
    variances = (size * np.maximum(belonging.T @ (z * z) / mass - means**2, 0) + (2 / size if narrow else 2)) / (
        size + 2 * (not narrow)
    )
    means = _shrunk(means, np.sqrt(variances / size))
    if narrow:
        scales = np.exp(_shrunk(np.log(_WIDER * variances) - np.log(_WIDER) * (variances > 0.8), np.sqrt(2 / size)) / 2)
    else:  # beyond a threshold, a narrower part would leave the weights with no variance
        scales = np.broadcast_to(np.sqrt(np.maximum(variances.mean(1, keepdims=True), 1)), means.shape)
    return Mixture(mass[:, 0] / mass.sum(), means, scales)


def fit(
    generator: np.random.Generator, z: np.ndarray, weights: np.ndarray, parts: int, narrow: bool, worth: float = 1
) -> Mixture:
    """By EM from the seeds of k-means++. Only if ``narrow`` may a part be narrower than the standard normal."""
    weights, nearest = weights / weights.sum(), np.full((1, len(z)), np.inf)
    for _ in range(parts):
        chance = np.sqrt(weights) * np.minimum(nearest.min(0), 1e30) ** 2
        if chance.any():
            centre = z[generator.choice(len(z), p=chance / chance.sum())]
            nearest = np.vstack([nearest, ((z - centre) ** 2).sum(1)])
    mixture = _refitted(z, weights[:, None] * (nearest[1:] == nearest.min(0)).T, narrow, worth)
    for _ in range(12 if parts > 1 else 0):
        mixture = _refitted(z, weights[:, None] * special.softmax(mixture.log_parts(z), 1), narrow, worth)
    return mixture


def best_fit(
    generator: np.random.Generator, z: np.ndarray, weights: np.ndarray, narrow: bool, worth: float = 1
) -> Mixture:
    """``fit``, with as many parts as predict the later half of the points best from the earlier."""
    z, weights = z[weights > 0], weights[weights > 0]
    half, scores = len(z) // 2, {1: -np.inf}
    for parts in (1, 2, 4, 8, 16, 32):
        if worth * effective_size(weights) > 10 * parts and parts <= 8 * max(scores, key=scores.__getitem__):
            trial = fit(generator, z[:half], weights[:half], parts, narrow, worth)
            scores[parts] = np.average(trial.guarded().log_ratio(z[half:]), weights=weights[half:]) - 0.02 * np.log2(
                parts
            )
    return fit(generator, z, weights, max(scores, key=scores.__getitem__), narrow, worth)


def covering(generator: np.random.Generator, z: np.ndarray, weights: np.ndarray, worth: float = 1) -> Mixture:
    """A mixture that leaves no point of an event far from every part.

    A likelihood hardly minds a region that holds a hundredth of the event, but a sample that misses the region is
    that much too low and cannot tell. So parts are added where the points' shares of the variance are largest.
    """
    mixture = best_fit(generator, z, weights, narrow=False, worth=worth).with_a_broad_part()
    z, weights = z[weights > 0], weights[weights > 0] / weights.sum()
    log_weights, log_ratio, patches = np.log(weights), mixture.log_ratio(z), []
    for _ in range(_PATCHES):
        cost = special.softmax(log_weights - log_ratio)
        if cost[cost > _UNCOVERED * weights].sum() < 1e-4:
            break
        patches.append(_patch(z, cost, log_ratio))
        log_ratio = np.logaddexp(log_ratio, patches[-1].log_ratio(z))
    return Mixture.joined(mixture, *patches)


def completed(mixture: Mixture, z: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> Mixture:
    """The mixture ready to sample from, with parts added as in ``covering`` where a weighted value would be huge.

    ``sizes`` are those of the values at z, and ``weights`` lead back to the standard normal.
    """
    mixture, mean = mixture.with_shoulders(), np.mean(weights * sizes)
    z, weights, sizes = (x[sizes > 0] for x in (z, weights, sizes))
    for _ in range(_PATCHES // 8):
        log_ratio = mixture.guarded().log_ratio(z)
        weighted = sizes * np.exp(-log_ratio) / mean
        cost = weights * sizes * weighted
        if cost[weighted > _HUGE].sum() < 0.1 * cost.sum():
            break
        mixture = Mixture.joined(mixture, _patch(z, cost * (weighted > _HUGE), log_ratio))
    return mixture.guarded()


def with_outposts(generator: np.random.Generator, mixture: Mixture, z: np.ndarray, sizes: np.ndarray) -> Mixture:
    """With parts around the points that it would give a huge weighted value, for ``sizes`` in units of the mean.

    A scout that finds a region in many dimensions is far out in all the others, and so has next to no weight. Such
    points therefore count alike here. The next round samples around them, and then shows what the region holds.
    """
    lost = z[sizes * np.exp(-mixture.guarded().log_ratio(z)) > _HUGE]
    if not len(lost):
        return mixture
    lost = lost[np.argsort((lost * lost).sum(1))[:256]]
    outposts = fit(generator, lost, np.ones(len(lost)), min(len(lost) // 8 + 1, 4), narrow=False)
    return Mixture.joined(
        mixture._replace(shares=3 * mixture.shares), outposts._replace(scales=np.ones_like(outposts.scales))
    )


def _patch(z: np.ndarray, cost: np.ndarray, log_ratio: np.ndarray) -> Mixture:
    """A small part around the costliest point, for a mixture that has this ``log_ratio``."""
    patch = Mixture(np.array([_PATCH]), _shrunk(z[None, cost.argmax()], np.ones(1)), np.ones((1, z.shape[1])))
    for _ in range(4):
        belonging = np.sqrt(cost) * special.expit(patch.log_ratio(z) - log_ratio)
        patch = _refitted(z, belonging[:, None], False, 1)._replace(shares=patch.shares)
    return patch
