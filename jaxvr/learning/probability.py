"""The probability of a rare event.

Stages that each keep a tenth of the points climb to the event (subset simulation; Au and Beck 2001). A mixture
is fitted to where they end, and a fresh sample from it gives an unbiased estimate with an ordinary error bar.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import own_rules
from jaxvr.inputs.normals import FromNormals
from jaxvr.learning import mixtures
from jaxvr.learning.changed import Changed, at_normals
from jaxvr.learning.mixtures import Mixture
from jaxvr.learning.probing import Probe
from jaxvr.numerics import real
from jaxvr.ppf.domain import FINITE, checked
from jaxvr.stats.count import Count
from jaxvr.stats.result import Estimate, flagged
from jaxvr.terminating.estimate import estimate

_STEPS = 10  # of each chain in a stage, which starts from a tenth of the points
_SEARCH = 0.6  # of n, at most, for the stages
_REFITS = 2  # each takes a sixteenth of n
_AT_THE_END = 0.08  # of the probability in the last two cells of the grid: its rounding then rivals the standard error


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Beyond:
    score: Any
    threshold: Any

    def __call__(self, z: Array, *args: Any) -> Array:
        score = jnp.reshape(jax.tree.leaves(at_normals(self.score, z, *args))[0], ())
        return jnp.where(jnp.isnan(score), jnp.nan, (score > self.threshold).astype(real()))


def _scores(probe: Probe, z: np.ndarray, batch: int) -> np.ndarray:
    """In batches of one size, so that one compilation serves the whole search."""
    return np.concatenate([probe.values(part)[:, 0] for part in np.split(z, len(z) // batch)])


def _climb(probe: Probe, threshold: float, chains: int, budget: float) -> tuple[np.ndarray, int, str | None]:
    """Points in the event, or as near as the search came; the stages that it took; and why it stalled, if it did."""
    generator, stride, stages, level = probe.generator, 0.6, 0, -np.inf
    z = generator.standard_normal((chains * _STEPS, probe.dim))
    scores = _scores(probe, z, chains)
    while (scores > threshold).sum() < chains:
        last, level = level, np.sort(np.nan_to_num(scores, nan=-np.inf))[-chains - 1]
        if level >= np.nanmax(scores):  # a plateau at the top: step onto it, if that is still a step
            level = np.max(scores[scores < level], initial=-np.inf)
        flat = level <= last or stride < 1e-3
        if flat or probe.spent + len(z) > budget:
            hits = scores > threshold  # an event on a plateau of its own may still have been found
            return (
                z[hits] if hits.any() else z[scores > level],
                stages,
                None if hits.sum() > 20 else "flat" if flat else "budget",
            )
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
    return z[scores > threshold], stages, None


def _refined(probe: Probe, threshold: float, z: np.ndarray, chains: int, count: int) -> tuple[Mixture, float]:
    """The mixture, fitted again to independent points; and the share of the event at the ends of the grid."""
    generator, at_the_end = probe.generator, 0.0
    mixture = mixtures.best_fit(generator, z, np.ones(len(z)), narrow=False, worth=0.2)
    for _ in range(_REFITS):
        # Even shares, so that a region that the chains nearly lost gets its due again.
        even = mixture._replace(shares=(mixture.shares + 1 / len(mixture.shares)) / 2).guarded()
        z = even.sample(generator, count)
        log_weights = np.where(_scores(probe, z, chains) > threshold, -even.log_ratio(z), -np.inf)
        weights = np.nan_to_num(np.exp(log_weights - log_weights.max()))
        if mixtures.effective_size(weights) > 30:
            mixture = mixtures.best_fit(generator, z, weights, narrow=False).with_a_broad_part()
            at_the_end = np.average(abs(z).max(1) > -special.ndtri(2 * np.finfo(real()).eps), weights=weights)
    return mixture, at_the_end


def probability(
    key: Array, score: Any, *, threshold: float, n: float, dim: int | None = None, args: tuple[Any, ...] = ()
) -> Estimate:
    """Estimate P[score(u, *args) > threshold], however small, from n evaluations with the search included.

    The score need not be differentiable, but it must rise toward the event: an indicator gives the search
    nothing to climb. Where one normal must go beyond 5 in float32, use ``from_normals``. It runs on the host.
    """
    probe, n = Probe("probability", key, score, dim, args), checks.count("n", n, minimum=2**10)
    if probe.layout.p != 1 or probe.layout.weighted or np.ndim(threshold):
        raise ValueError("`score` must return one plain number, and `threshold` must be one.")
    threshold = checked("threshold", threshold, FINITE)
    with own_rules():
        chains = max(min(n // 40 // _STEPS, 2**22 // probe.dim // _STEPS, 2**12), 10)
        z, stages, stall = _climb(probe, threshold, chains, _SEARCH * n)
        mixture, at_the_end = None, 0.0
        if stages and len(z):
            mixture, at_the_end = _refined(
                probe, threshold, z, chains, max(min(n // 16 // chains, 8 * _STEPS), 1) * chains
            )
        event = FromNormals(_Beyond(score, threshold), probe.dim)
        result = estimate(
            next(probe.keys),
            Changed(event, None, mixture and mixture.guarded(), probe.dim),
            n=n - probe.spent,
            args=probe.args,
        )
        flags = {"flat score": stall == "flat", "search cut short": stall == "budget"}
        flags["grid"] = at_the_end > _AT_THE_END and not isinstance(score, FromNormals)
        gain = jnp.asarray(result.variance_reduction * (result.n / n))
        return flagged(
            result, {name: jnp.asarray(flag) for name, flag in flags.items()}, variance_reduction=gain,
            _evidence=result._evidence._replace(n=Count(n)),
        )  # fmt: skip
