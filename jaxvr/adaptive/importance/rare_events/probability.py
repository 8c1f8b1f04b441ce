"""``probability``: a search for where a rare event lies, and then a fresh estimate by the method that suits it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.adaptive.importance.change_of_variables import AdaptedModel, call_at_normals
from jaxvr.adaptive.importance.evaluator import ModelEvaluator, split_search_key
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.adaptive.importance.rare_events.levels import CHAIN_LENGTH, Ascent, Stall, climb
from jaxvr.adaptive.importance.rare_events.proposal import fit_proposal, is_at_grid_end
from jaxvr.adaptive.importance.rare_events.subset_simulation import SubsetDesign, read_repeats, simulate_subsets
from jaxvr.adaptive.primals import primal_values
from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import FINITE, check_domain
from jaxvr.sources.execution.progress import progress_bar
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.preparation import TracedModel, trace_model
from jaxvr.stats.analysis.tails import ENOUGH_EVENTS
from jaxvr.stats.diagnostics import Diagnostic, thin_variance
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.result import Estimate
from jaxvr.stats.sums.count import Count
from jaxvr.transforms.normals import FromNormals
from jaxvr.types import Arguments, Model, PyTree, Scalar

_MIN_N = 2**10
_CLIMB_SHARE = 0.6  # of n, at most
_MAX_STAGE_NUMBERS = 2**22  # normals in one stage of the climb
_MAX_CHAINS = 2**12
# With more of the event than this in the last two cells of the uniforms' grid, its rounding rivals the standard error.
_MAX_SHARE_AT_GRID_END = 0.08
_HOPELESS_EVENTS = 3  # a proposal whose variance rests on fewer points of its last round gets no trial
_TRIAL_SHARE = 0.25  # of what the search leaves, for the trial of a doubtful proposal

_NO_DERIVATIVE = (
    "No importance-sampling proposal fits this event, and subset simulation has no derivative. Take central "
    "differences of `probability` at two values of the parameter, far enough apart to exceed their standard errors."
)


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
    threshold: Scalar,
    n: float,
    dim: int | None = None,
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate P[score(u, *args) > threshold], however small it is.

    A search climbs to the event through rising levels of the score, and fits a mixture of normals q to every region
    that it finds. The estimate is then the mean of 1{score > threshold}·φ/q over fresh points from q, where φ is the
    standard normal density of the uniforms' normal scores. If the search shows that no such q fits, as in a thin
    region, for a score of whole numbers or in very many dimensions, the estimate is instead the mean of independent
    repeats of subset simulation through the same levels. Either way it is unbiased.

    The search runs on the host, so call this outside ``jit`` and ``vmap``. ``jax.grad`` of the mean works, in the
    threshold and in the score's parameters, except after subset simulation, where it raises an error.

    Args:
        key: a JAX random key.
        score: maps u of shape (dim,) to one number. It need not be differentiable, but it must rise toward the event:
            an indicator gives the search nothing to climb. If one normal must go beyond 5 in float32, make the score
            with ``from_normals``.
        threshold: the level that the score is to exceed.
        n: the number of evaluations, with the search included; at least 1,024.
        dim: may be left out when the score has a ``dim`` attribute.
        args: further arguments of the score.
        mesh: devices to split the importance sample over. The points stay the same. The search and subset
            simulation use one device.
        progress: whether to show a bar that counts the evaluations.

    Returns:
        The ``Estimate`` of the probability. Its ``n`` and ``variance_reduction`` count the search too.
        Subset simulation may leave a few percent of n unspent, and its ``groups`` are the repeats.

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
    key = primal_values("probability", checks.key_words(key))
    n = checks.count("n", n, minimum=_MIN_N)
    args = checks.arguments(args)
    generator, run_key = split_search_key(key)
    with progress_bar(n, progress) as bar:
        evaluator = ModelEvaluator(generator, score, dim, args, bar=bar)
        if evaluator.layout.p != 1 or evaluator.layout.weighted or np.ndim(threshold):
            raise ValueError("`score` must return one plain number, and `threshold` must be one.")
        threshold = check_domain("threshold", threshold, FINITE)
        is_differentiated = checks.is_traced(evaluator.model, threshold)
        evaluator.model = primal_values("probability", evaluator.model)
        fixed_threshold = float(primal_values("probability", threshold))

        with library_settings():
            with jax.core.eval_context():
                search = _search(evaluator, fixed_threshold, n)
            if search.fallback is None:
                event = _weighted_event(score, threshold, args, search.mixture, evaluator.dim)
                points = IndependentPoints(run_key, evaluator.dim, n - evaluator.spent, mesh=mesh, progress=bar)
                readout = _count_search(points.measure(event, jumps=True), n)
                share_at_grid_end = search.share_at_grid_end
            elif is_differentiated:
                raise ValueError(_NO_DERIVATIVE)
            else:
                with jax.core.eval_context():
                    repeats = simulate_subsets(evaluator, search.ascent.levels, fixed_threshold, search.fallback)
                    readout = read_repeats(repeats.estimates, run_key, evaluator.spent)
                share_at_grid_end = is_at_grid_end(repeats.event_points).sum() / max(len(repeats.event_points), 1)
            beyond_grid = share_at_grid_end > _MAX_SHARE_AT_GRID_END and not isinstance(score, FromNormals)
            flags = {
                Diagnostic.FLAT_SCORE: search.ascent.stall is Stall.FLAT_SCORE,
                Diagnostic.SEARCH_CUT_SHORT: search.ascent.stall is Stall.OUT_OF_BUDGET,
                Diagnostic.BEYOND_GRID: bool(beyond_grid),
            }
            return answer(Mean(), readout.flag(flags))


class _EventSearch(NamedTuple):
    """What the search found, and how the estimate is to be made. No point of the search enters the estimate."""

    ascent: Ascent
    mixture: Mixture | None  # None if the event is common, or if nothing leads to it
    share_at_grid_end: float
    fallback: SubsetDesign | None  # if subset simulation is to take the place of importance sampling


def _search(evaluator: ModelEvaluator, threshold: float, n: int) -> _EventSearch:
    # A stage of the climb takes a fortieth of n, and each round of the proposal's fit a sixteenth.
    chains = max(min(n // 40 // CHAIN_LENGTH, _MAX_STAGE_NUMBERS // evaluator.dim // CHAIN_LENGTH, _MAX_CHAINS), 10)
    round_size = max(min(n // 16 // chains, 8 * CHAIN_LENGTH), 1) * chains
    ascent = climb(evaluator, threshold, chains, _CLIMB_SHARE * n)
    if not ascent.levels or not len(ascent.top_points):
        return _EventSearch(ascent, None, 0.0, None)
    mixture, events, share_at_grid_end = fit_proposal(evaluator, threshold, ascent, round_size)
    fallback = None
    if ascent.stall is None and events < ENOUGH_EVENTS:
        fallback = _plan_fallback(evaluator, threshold, n, ascent, mixture, events)
    return _EventSearch(ascent, mixture, share_at_grid_end, fallback)


def _plan_fallback(
    evaluator: ModelEvaluator, threshold: float, n: int, ascent: Ascent, mixture: Mixture, events: float
) -> SubsetDesign | None:
    """Return a design for subset simulation if there is room for one, and if a doubtful proposal fails.

    A proposal that works is several times as precise. So unless it is hopeless, it first gets a larger trial.
    """
    trial_size = int(_TRIAL_SHARE * (n - evaluator.spent)) if events >= _HOPELESS_EVENTS else 0
    design = SubsetDesign.within(n - evaluator.spent - trial_size, len(ascent.levels) + 1, evaluator.dim)
    if design is None or not trial_size:
        return design
    score = FromNormals(evaluator.model.function, evaluator.dim)
    key = evaluator.generator.integers(2**32, size=2, dtype=np.uint32)
    event = _weighted_event(score, threshold, (), mixture, evaluator.dim)
    trial = IndependentPoints(jnp.asarray(key), evaluator.dim, trial_size).measure(event)
    evaluator.count(trial_size)
    has_failed = thin_variance(trial.diagnostics) | trial.raised(Diagnostic.NO_VARIATION)
    return design if has_failed.any() else None


def _weighted_event(score: Model, threshold: Scalar, args: Arguments, mixture: Mixture | None, dim: int) -> TracedModel:
    """Return the recorder of the event's indicator, at points from the mixture, times their likelihood ratio."""
    event = AdaptedModel(FromNormals(_Exceedance(score, threshold), dim), None, mixture, dim)
    return TracedModel(trace_model(event, args, dim))


def _count_search(readout: Readout, n: int) -> Readout:
    """Charge the run with all n evaluations, those of the search included."""
    variance_reduction = readout.variance_reduction * (readout.n / n)
    evidence = readout.evidence._replace(n=Count(n))
    return dataclasses.replace(readout, variance_reduction=variance_reduction, evidence=evidence)
