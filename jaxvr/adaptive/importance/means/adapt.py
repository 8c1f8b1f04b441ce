"""``adapt``: changes of variables are proposed from a pilot, and each is kept only if it wins on fresh points."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.importance import fitting
from jaxvr.adaptive.importance.change_of_variables import AdaptedModel, HouseholderRotation
from jaxvr.adaptive.importance.evaluator import ModelEvaluator, split_search_key
from jaxvr.adaptive.importance.means.active_subspace import find_active_subspace, shows_structure
from jaxvr.adaptive.importance.means.pilot import ROUNDS, PilotSample, run_pilot
from jaxvr.adaptive.importance.means.trials import run_trial
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.adaptive.reporting import format_gain, format_report
from jaxvr.arrays import library_settings
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.numerics import floor_power_of_two
from jaxvr.sampling import sobol
from jaxvr.sampling.samplers import Antithetic, LatinHypercube, Sampler
from jaxvr.sources.execution.progress import progress_bar
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.tracing.context import require_top_level
from jaxvr.types import Arguments, Model

MIN_N = 2**11
_TRIALS = 6  # that fit in three quarters of n; the pilot gets the rest
_MIN_GAIN = 1.4  # for a change to be kept, since a trial's variance is itself only good to about a quarter
# The host is slow with more numbers than this in one trial or round, or more points than this in one round.
_MAX_NUMBERS = 2**22
_MAX_ROUND_SIZE = 2**15


class AdaptationStep(NamedTuple):
    """One change that ``adapt`` tried, its ``gain`` over the best before it, and whether it was ``kept``."""

    name: str
    gain: float
    kept: bool


@dataclasses.dataclass(frozen=True, repr=False)
class Adaptation:
    """The result of ``adapt``. Print it to see what was tried.

    Attributes:
        model: a model with the same mean and the same ``args``, for ``estimate`` with a new key. It has a ``dim``.
        sampler: the sampler to use with it.
        n: the evaluations that were spent.
        steps: what was tried, in order. Each has a ``name``, its ``gain`` over the best before it, and whether it was
            ``kept``.
        warnings: why the last trial of ``model`` could not be trusted, in plain sentences.
        ok: whether there are no warnings.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> adapted = vr.adapt(jax.random.key(0), lambda u: jnp.exp(u.sum()), dim=2, n=2**12)
        >>> adapted.n <= 2**12, adapted.steps[0].name
        (True, 'Sobol points, over crude sampling')
    """

    model: Model
    sampler: Sampler
    n: int
    steps: tuple[AdaptationStep, ...]
    warnings: list[str]

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        lines = [f"From {self.n:,} evaluations, each step's gain over the best before it:"]
        for step in self.steps:
            lines.append(f"  {step.name:<48}{format_gain(step.gain):>9}  {'kept' if step.kept else 'left out'}")
        return format_report(lines, self.warnings)


def adapt(
    key: Array, model: Model, *, n: float, dim: int | None = None, args: Arguments = (), progress: bool = False
) -> Adaptation:
    """Find a model with the same mean and less variance, and a sampler for it.

    With z the normal scores of the model's uniforms, the new model is f(R·x)·φ(x)/q(x), where x is drawn from a
    mixture of normals q, and φ is the standard normal density. The rotation R puts the directions that matter first,
    where randomised quasi-Monte Carlo gains most. The mixture is importance sampling, fitted by the cross-entropy
    method. Controls and antithetic pairs are tried too. The mean is the same for any R and q, so a poor fit adds no
    bias. The search runs on the host, so call it outside ``jit``. The model that it returns works under ``jit``,
    ``vmap`` and ``grad``.

    Args:
        key: a JAX random key for the search.
        model: maps u of shape (dim,) to a value, a ``Controlled`` or a ``Weighted``.
        n: the most evaluations to spend, at least 2,048.
        dim: may be left out when the model has a ``dim`` attribute.
        args: further arguments of the model. The new model takes them too, and is tuned for these values.
        progress: whether to show a bar that counts the evaluations.

    Returns:
        An ``Adaptation``. Give its ``model`` and ``sampler`` to ``estimate`` with a new key. That estimate's
        ``variance_reduction`` is over crude sampling of the original model.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> pilot, key = jax.random.split(jax.random.key(0))
        >>> model = vr.from_normals(lambda z: jnp.exp(z.sum() / 2), dim=4)
        >>> adapted = vr.adapt(pilot, model, n=2**13)
        >>> est = vr.estimate(key, adapted.model, n=2**14, sampler=adapted.sampler)
        >>> round(float(est.mean), 2), bool(est.variance_reduction > 100)  # the truth is exp(1/2)
        (1.65, True)

    References:
        Liu and Owen (2023), Preintegration via active subspace. SIAM Journal on Numerical Analysis 61(2).
        Rubinstein and Kroese (2004), The Cross-Entropy Method. Springer.
        Hesterberg (1995), Weighted average importance sampling and defensive mixture distributions. Technometrics
        37(2).
    """
    require_top_level("adapt")
    generator, _ = split_search_key(key)
    n = checks.count("n", n, minimum=MIN_N)
    with progress_bar(n, progress) as bar:
        return _search(ModelEvaluator(generator, model, dim, args, hide_seeds=True, bar=bar), model, n)


def _search(evaluator: ModelEvaluator, model: Model, n: int) -> Adaptation:
    """Divide n between the pilot and the trials, and run them."""
    dim = evaluator.dim + evaluator.seeds
    max_trial_size = max(_MAX_NUMBERS // (dim + evaluator.layout.rows), 1024)
    trial_size = floor_power_of_two(min(n * 3 // 4 // _TRIALS, max_trial_size))
    reserved_for_pairs = max(trial_size // 4, 128)
    pilot_size = n - _TRIALS * trial_size - reserved_for_pairs
    round_size = min(pilot_size // ROUNDS, max(_MAX_NUMBERS // dim, 256), _MAX_ROUND_SIZE)
    sampler: Sampler = sobol.Sobol() if dim <= sobol.MAX_DIM else LatinHypercube(trial_size // 32)

    with library_settings():
        original = AdaptedModel(checks.as_pytree(model), None, None, dim, seeds=evaluator.seeds)
        pilot = run_pilot(evaluator, round_size) if evaluator.dim else None
        search = _GreedySearch(evaluator, original, sampler, trial_size, n - reserved_for_pairs)
        if pilot is not None and pilot.target_weights.any():
            _try_changes_of_variables(search, pilot)
        search.try_antithetic_pairs(original, min(trial_size, n - evaluator.spent) // 2 * 2)
    warnings = [] if _is_credible(search.best_trial) else answer(Mean(), search.best_trial).warnings
    return Adaptation(search.best_model, search.sampler, evaluator.spent, tuple(search.steps), warnings)


class _GreedySearch:
    """Holds the best model so far, and tries others against it until the evaluator has spent ``budget``."""

    def __init__(
        self, evaluator: ModelEvaluator, original: AdaptedModel, sampler: Sampler, trial_size: int, budget: int
    ):
        self.evaluator = evaluator
        self.sampler = sampler
        self.trial_size = trial_size
        self.budget = budget
        self.best_model = original
        self.best_trial = run_trial(evaluator, original, sampler, trial_size)
        points = "Sobol points" if isinstance(sampler, sobol.Sobol) else "Latin hypercubes"
        self.steps = [AdaptationStep(f"{points}, over crude sampling", _least_gain(self.best_trial), True)]

    def try_model(self, name: str, model: AdaptedModel) -> None:
        """Keep the model if its outputs gain on the whole and none loses much, or if it alone is credible."""
        if self.evaluator.spent + self.trial_size > self.budget:
            return
        trial = run_trial(self.evaluator, model, self.sampler, self.trial_size)
        gains = _gains_between(self.best_trial, trial)
        gain = float(np.exp(np.log(gains).mean()))
        if _is_credible(trial) != _is_credible(self.best_trial):
            kept = _is_credible(trial)
        else:
            kept = gain > _MIN_GAIN and bool(gains.min() > 1 / _MIN_GAIN)
        self.steps.append(AdaptationStep(name, gain, kept))
        if kept:
            self.best_model = model
            self.best_trial = trial

    def try_antithetic_pairs(self, original: AdaptedModel, n: int) -> None:
        """Try pairs on the original model. They gain even on draws of a key that have no coordinate.

        The gain of Sobol points grows with n, and that of pairs does not. So pairs must win clearly.
        """
        trial = run_trial(self.evaluator, original, Antithetic(), n)
        best_gain = _least_gain(self.best_trial)
        gain = _least_gain(trial) / best_gain if best_gain > 0 else 1.0
        min_gain = _MIN_GAIN if trial.ok else 4 * _MIN_GAIN
        kept = gain > min_gain and bool(trial.stderr.all())
        self.steps.append(AdaptationStep("antithetic pairs, in place of all that", gain, kept))
        if kept:
            self.best_model = original
            self.best_trial = trial
            self.sampler = Antithetic()


def _least_gain(trial: Readout) -> float:
    return float(trial.variance_reduction.min())


def _is_credible(trial: Readout) -> bool:
    """Whether a trial's error can be believed.

    A good proposal leaves only its few defensive points to vary, which a short trial flags as uneven weights. That
    flag is excused if the relative error is small.
    """
    is_precise = (trial.stderr < 0.01 * np.abs(trial.mean)).all()
    return bool(trial.ok or (trial.raised(Diagnostic.FEW_WEIGHTS).any() and is_precise))


def _gains_between(old: Readout, new: Readout) -> np.ndarray:
    """Return each output's variance in the old trial ÷ that in the new one."""
    old_error = np.asarray(old.error, float)
    new_error = np.asarray(new.error, float)
    if not (_is_credible(old) or _is_credible(new)):
        # A trial that has missed what matters has a small mean as well as a small error, so compare relative errors.
        old_error = old_error / np.abs(old.mean)
        new_error = new_error / np.abs(new.mean)
    return np.nan_to_num((old_error / new_error) ** 2, nan=1)


def _try_changes_of_variables(search: _GreedySearch, pilot: PilotSample) -> None:
    """Try a rotation, a shift along its first direction, fitted mixtures and controls, in that order."""
    directions, learned_from = find_active_subspace(search.evaluator, pilot, search.trial_size)
    if not shows_structure(pilot, directions):
        search.steps.append(AdaptationStep("other variables: the pilot shows nothing to fit", 1.0, False))
        return
    rotation = None
    if len(directions):
        rotation = HouseholderRotation.onto(directions)
        noun = "direction" if len(directions) == 1 else "directions"
        name = f"a rotation onto {len(directions)} {noun}, from {learned_from}"
        search.try_model(name, dataclasses.replace(search.best_model, rotation=rotation))
    rotation_helps = search.best_model.rotation is not None

    _try_shifts(search, pilot, rotation)
    # A peak that lies along the model's own axes is best left there.
    _try_mixtures(search, pilot, search.best_model.rotation if rotation_helps else None)
    if not search.best_model.add_controls:
        search.try_model("controls", dataclasses.replace(search.best_model, add_controls=True))


def _try_shifts(search: _GreedySearch, pilot: PilotSample, rotation: HouseholderRotation | None) -> None:
    shift = np.zeros((1, search.evaluator.dim))
    shift[0, 0] = np.average(pilot.before_rotation(rotation)[:, 0], weights=pilot.target_weights)
    # The whole shift is best for independent points. Sobol points do better short of it, where the weight is smoother.
    fractions = (0.8, 1.0) if abs(shift[0, 0]) > 2 else (0.8,)
    for fraction in fractions:
        name = f"a shift of {abs(fraction * shift[0, 0]):.2f} along the first direction"
        _try_proposal(search, pilot, name, rotation, Mixture(np.ones(1), fraction * shift, np.ones_like(shift)))


def _try_mixtures(search: _GreedySearch, pilot: PilotSample, rotation: HouseholderRotation | None) -> None:
    generator = search.evaluator.generator
    z = pilot.before_rotation(rotation)
    single = fitting.fit_mixture(generator, z, pilot.target_weights, 1, allow_narrow=True)
    _try_proposal(search, pilot, "a shift and a scale in every direction", rotation, single)
    several = fitting.select_mixture(generator, z, pilot.target_weights, allow_narrow=True)
    if len(several.shares) > 1:
        _try_proposal(search, pilot, f"a mixture of {len(several.shares)} parts", rotation, several)


def _try_proposal(
    search: _GreedySearch, pilot: PilotSample, name: str, rotation: HouseholderRotation | None, mixture: Mixture
) -> None:
    mixture = fitting.cover_large_values(mixture, pilot.before_rotation(rotation), pilot.weights, pilot.magnitudes)
    # The proposal was fitted to the departures from the baselines, so the weight must be a control to remove those.
    add_controls = bool(pilot.baselines.any())
    search.try_model(
        name, dataclasses.replace(search.best_model, rotation=rotation, mixture=mixture, add_controls=add_controls)
    )
