"""The probability of a rare event: a search for where it lies, and then a fresh importance sample from there."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.importance import regions
from jaxvr.adaptive.importance.change_of_variables import Changed, at_normals
from jaxvr.adaptive.importance.probing import Probe
from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.fixed_size import estimate
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import FINITE, checked
from jaxvr.stats.count import Count
from jaxvr.stats.result import Estimate, flagged
from jaxvr.transforms.normals import FromNormals

_AT_THE_END = 0.08  # of the probability in the last two cells of the grid: its rounding then rivals the standard error


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Beyond:
    score: Any
    threshold: Any

    def __call__(self, z: Array, *args: Any) -> Array:
        score = jnp.reshape(jax.tree.leaves(at_normals(self.score, z, *args))[0], ())
        return jnp.where(jnp.isnan(score), jnp.nan, (score > self.threshold).astype(float_dtype()))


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
    with library_settings():
        mixture, at_the_end, stall = regions.search(probe, threshold, n)
        event = Changed(FromNormals(_Beyond(score, threshold), probe.dim), None, mixture, probe.dim)
        result = estimate(probe.fresh, event, n=n - probe.spent, args=probe.args)
        flags = {"flat score": stall == "flat", "search cut short": stall == "budget"}
        flags["grid"] = at_the_end > _AT_THE_END and not isinstance(score, FromNormals)
        gain = jnp.asarray(result.variance_reduction * (result.n / n))
        return flagged(
            result, {name: jnp.asarray(flag) for name, flag in flags.items()}, variance_reduction=gain,
            _evidence=result._evidence._replace(n=Count(n)),
        )  # fmt: skip
