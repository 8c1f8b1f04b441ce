"""``probability``: a search for where a rare event lies, and then a fresh importance sample from there."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.importance.change_of_variables import AdaptedModel, call_at_normals
from jaxvr.adaptive.importance.evaluator import Evaluator, split_search_key
from jaxvr.adaptive.importance.rare_events.levels import CHAIN_LENGTH, Stall, climb
from jaxvr.adaptive.importance.rare_events.proposal import fit_proposal
from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.fixed_size import estimate
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import FINITE, checked
from jaxvr.stats.count import Count
from jaxvr.stats.result import Estimate, flagged
from jaxvr.tracing.context import require_top_level
from jaxvr.transforms.normals import FromNormals
from jaxvr.types import Model, PyTree, Scalar

_MIN_N = 2**10
_CLIMB_SHARE = 0.6  # of n, at most
_MAX_STAGE_NUMBERS = 2**22  # normals in one stage of the climb
_MAX_CHAINS = 2**12
# With more of the event than this in the last two cells of the uniforms' grid, its rounding rivals the standard error.
_MAX_SHARE_AT_GRID_END = 0.08


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Exceedance:
    """The indicator of score > threshold, as a function of normal scores. It is NaN where the score is."""

    score: Model
    threshold: Scalar

    def __call__(self, z: Array, *args: PyTree) -> Array:
        score = jnp.reshape(jax.tree.leaves(call_at_normals(self.score, z, *args))[0], ())
        return jnp.where(jnp.isnan(score), jnp.nan, (score > self.threshold).astype(float_dtype()))


def probability(
    key: Array, score: Model, *, threshold: float, n: float, dim: int | None = None, args: tuple[PyTree, ...] = ()
) -> Estimate:
    """Estimate P[score(u, *args) > threshold], however small it is.

    A search climbs to the event through rising levels of the score, and fits a mixture of normals q to every region
    that it finds. The estimate is then the mean of 1{score > threshold}·φ/q over fresh points from q, where φ is the
    standard normal density of the uniforms' normal scores. It is unbiased. The search runs on the host, so call this
    outside ``jit``.

    Args:
        key: a JAX random key.
        score: maps u of shape (dim,) to one number. It need not be differentiable, but it must rise toward the event:
            an indicator gives the search nothing to climb. If one normal must go beyond 5 in float32, make the score
            with ``from_normals``.
        threshold: the level that the score is to exceed.
        n: the number of evaluations, with the search included; at least 1,024.
        dim: may be left out when the score has a ``dim`` attribute.
        args: further arguments of the score.

    Returns:
        The ``Estimate`` of the probability. Its ``n`` and ``variance_reduction`` count the search too.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> total = vr.from_normals(jnp.sum, dim=4)
        >>> est = vr.probability(jax.random.key(0), total, threshold=12, n=2**16)
        >>> bool(est.ok), round(float(est.mean) * 1e9)  # the truth is 0.987e-9
        (True, 1)

    References:
        Au and Beck (2001), Estimation of small failure probabilities in high dimensions by subset simulation.
        Probabilistic Engineering Mechanics 16(4).
        Rubinstein and Kroese (2004), The Cross-Entropy Method. Springer.
    """
    require_top_level("probability")
    generator, run_key = split_search_key(key)
    evaluator = Evaluator(generator, score, dim, args)
    dim = evaluator.dim
    n = checks.count("n", n, minimum=_MIN_N)
    if evaluator.layout.p != 1 or evaluator.layout.weighted or np.ndim(threshold):
        raise ValueError("`score` must return one plain number, and `threshold` must be one.")
    threshold = checked("threshold", threshold, FINITE)
    with library_settings():
        # A stage takes a fortieth of n, and each round of the proposal's fit a sixteenth.
        chains = max(min(n // 40 // CHAIN_LENGTH, _MAX_STAGE_NUMBERS // dim // CHAIN_LENGTH, _MAX_CHAINS), 10)
        round_size = max(min(n // 16 // chains, 8 * CHAIN_LENGTH), 1) * chains
        ascent = climb(evaluator, threshold, chains, _CLIMB_SHARE * n)
        mixture = None
        share_at_grid_end = 0.0
        if ascent.stages and len(ascent.top_points):
            mixture, share_at_grid_end = fit_proposal(evaluator, threshold, ascent, round_size)
        event = AdaptedModel(FromNormals(_Exceedance(score, threshold), dim), None, mixture, dim)
        result = estimate(run_key, event, n=n - evaluator.spent, args=args)
        flags = {
            "flat score": ascent.stall is Stall.FLAT_SCORE,
            "search cut short": ascent.stall is Stall.OUT_OF_BUDGET,
        }
        flags["grid"] = share_at_grid_end > _MAX_SHARE_AT_GRID_END and not isinstance(score, FromNormals)
        gain = jnp.asarray(result.variance_reduction * (result.n / n))
        return flagged(
            result, {name: jnp.asarray(flag) for name, flag in flags.items()}, variance_reduction=gain,
            _evidence=result._evidence._replace(n=Count(n)),
        )  # fmt: skip
