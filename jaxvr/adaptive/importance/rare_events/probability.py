"""``probability``: a search for where a rare event lies, and then a fresh importance sample from there."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.adaptive.importance.change_of_variables import AdaptedModel, call_at_normals
from jaxvr.adaptive.importance.evaluator import ModelEvaluator, split_search_key
from jaxvr.adaptive.importance.rare_events.levels import CHAIN_LENGTH, Stall, climb
from jaxvr.adaptive.importance.rare_events.proposal import fit_proposal
from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import FINITE, checked
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.preparation import TracedModel, trace_model
from jaxvr.sources.progress import progress_bar
from jaxvr.stats.count import Count
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.result import Estimate
from jaxvr.tracing.context import require_top_level
from jaxvr.transforms.normals import FromNormals
from jaxvr.types import Arguments, Model, PyTree, Scalar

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
    key: Array,
    score: Model,
    *,
    threshold: float,
    n: float,
    dim: int | None = None,
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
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
        mesh: devices to split the importance sample over. The points stay the same. The search uses one device.
        progress: whether to show a bar that counts the evaluations.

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
    n = checks.count("n", n, minimum=_MIN_N)
    with progress_bar(n, progress) as bar:
        evaluator = ModelEvaluator(generator, score, dim, args, bar=bar)
        dim = evaluator.dim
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
            points = IndependentPoints(run_key, dim, n - evaluator.spent, mesh=mesh, progress=bar)
            readout = points.measure(TracedModel(trace_model(event, checks.arguments(args), dim)))
            beyond_grid = share_at_grid_end > _MAX_SHARE_AT_GRID_END and not isinstance(score, FromNormals)
            flags = {
                Diagnostic.FLAT_SCORE: ascent.stall is Stall.FLAT_SCORE,
                Diagnostic.SEARCH_CUT_SHORT: ascent.stall is Stall.OUT_OF_BUDGET,
                Diagnostic.BEYOND_GRID: bool(beyond_grid),
            }
            return answer(Mean(), _count_search(readout, n).flag(flags))


def _count_search(readout: Readout, n: int) -> Readout:
    """Charge the run with all n evaluations, those of the search included."""
    variance_reduction = readout.variance_reduction * (readout.n / n)
    evidence = readout.evidence._replace(n=Count(n))
    return dataclasses.replace(readout, variance_reduction=variance_reduction, evidence=evidence)
