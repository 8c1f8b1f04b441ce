"""Learning a change of variables under which Sobol points do best.

A pilot's gradients give the directions that matter, largest first (the active subspace; Liu and Owen 2022),
and its values give where to sample (Rubinstein's cross-entropy method). Each step must then win on fresh points.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.adaptive.importance import mixtures
from jaxvr.adaptive.importance.change_of_variables import Changed, Rotation
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.adaptive.importance.probing import Probe
from jaxvr.adaptive.importance.trials import trial
from jaxvr.arrays import library_settings
from jaxvr.sampling import sobol
from jaxvr.sampling.samplers import Antithetic, LatinHypercube, Sampler
from jaxvr.stats.result import Estimate, flatten_outputs

_ROUNDS, _TRIALS = 4, 6  # of the pilot, which may take a quarter of n or more; and how many trials fit in the rest
_DIRECTIONS, _SKETCH = 24, 256  # that are turned, and among which they are sought
_MARGIN = 1.4  # a step must cut the variance by this much, since a trial's own is good to about a quarter
_NUMBERS, _POINTS = 2**22, 2**15  # the most in a trial or a round, and in a round; the host is slow with more
LEAST = 2**11


class Step(NamedTuple):
    name: str
    gain: float  # over the best before it
    kept: bool


@dataclasses.dataclass(frozen=True, repr=False)
class Adaptation:
    """``model`` and ``sampler`` are ready for ``estimate``, with a new key. ``n`` is the evaluations spent."""

    model: Any
    sampler: Sampler
    n: int
    steps: tuple[Step, ...]
    warnings: list[str]

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        lines = [f"From {self.n:,} evaluations, each step's gain over the best before it:"]
        for name, gain, kept in self.steps:
            shown = f"{gain:,.0f}" if 100 <= gain < 1e9 else f"{gain:.2g}" if gain < 10 else f"{gain:.3g}"
            lines.append(f"  {name:<48}{shown:>9}  {'kept' if kept else 'left out'}")
        return "\n".join(lines + [f"Warning: {sentence}" for sentence in self.warnings])


class _Pilot(NamedTuple):
    z: np.ndarray
    values: np.ndarray  # each output less its baseline, over its own size
    baselines: np.ndarray
    sizes: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray  # back to the standard normal

    @property
    def importance(self) -> np.ndarray:
        """Weights toward the best density to sample from, which is in proportion to the size of the value."""
        return self.weights * np.linalg.norm(self.values, axis=1)

    def turned(self, rotation: Rotation | None) -> np.ndarray:
        return self.z if rotation is None else rotation.back(self.z)


def _baselines(values: np.ndarray) -> np.ndarray:
    """The level that an output keeps close to, as a chance of survival does to 1, or else 0.

    What matters then is where it departs from that level. The weight, as a control, takes the level itself away.
    """
    middle = np.median(values, 0)
    return np.where(abs(values - middle).mean(0) < 0.1 * abs(middle), middle, 0)


def _explore(probe: Probe, count: int) -> _Pilot:
    """Rounds that each sample where the earlier ones found the value to lie. All count as draws from their blend."""
    generator, proposals, rounds = probe.generator, [Mixture.standard(probe.dim)], []
    sizes = np.ones(probe.layout.p)
    while True:
        z = proposals[-1].sample(generator, count)
        rounds.append((z, *probe.values_and_slopes(z, generator.choice([-1, 1], (count, len(sizes))) / sizes)))
        z, values, slopes = map(np.concatenate, zip(*rounds, strict=True))
        weights = len(rounds) * np.exp(-special.logsumexp([proposal.log_ratio(z) for proposal in proposals], 0))
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        baselines = _baselines(values[:count])
        values = values - baselines
        spread = np.sqrt(weights @ values**2 / len(z))
        spread = np.where(spread > 0, spread, 1)
        pilot = _Pilot(z, values / spread, baselines, spread, slopes, weights)
        if len(rounds) == _ROUNDS:
            return pilot
        if len(sizes) > 1 and len(rounds) == 1:  # the first slopes were of outputs of unknown sizes
            sizes, rounds[0] = spread, (*rounds[0][:2], 0 * slopes)
        reach = min(1, 4 / probe.dim**0.5)
        if pilot.importance.any():
            fitted = mixtures.best_fit(generator, z, mixtures.tempered(pilot.importance), narrow=True)
            relative = np.linalg.norm(pilot.values, axis=1) / pilot.importance.mean()
            proposals.append(mixtures.with_outposts(generator, fitted, z, relative).with_scouts(1 + reach).guarded())
        else:
            proposals.append(Mixture.standard(probe.dim, 1 + len(rounds) * reach).guarded())


def _differences(probe: Probe, pilot: _Pilot, budget: int) -> np.ndarray:
    """Slopes of a model that JAX cannot differentiate, such as one of a key, unless its values show that it is flat."""
    live = pilot.importance > 0
    points = min(budget, 4 * _NUMBERS // probe.dim) // (probe.dim + 2)
    if probe.dim == 1 or not points or 2 * len(np.unique(pilot.values[live], axis=0)) < live.sum():
        return np.zeros((0, probe.dim))
    odds = pilot.weights * live
    z = pilot.z[probe.generator.choice(len(odds), points, p=odds / odds.sum())]
    return (probe.differences(z) / pilot.sizes[:, None]).reshape(-1, probe.dim)


def _sketch(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that hold the rows' leading directions (Halko, Martinsson and Tropp 2011)."""
    return np.linalg.qr(rows.T @ (rows @ (rows.T @ generator.standard_normal((len(rows), _SKETCH)))))[0]


def _directions(probe: Probe, pilot: _Pilot, budget: int) -> tuple[np.ndarray, str]:
    """Orthonormal rows, the most important first, and what they were learnt from."""
    rows, source = np.sqrt(pilot.weights)[:, None] * pilot.slopes, "gradients"
    if not rows.any():
        rows, source = _differences(probe, pilot, budget), "differences"
    if not rows.any():  # by Stein's identity, E[f·z] is the mean gradient, even of a function that jumps
        centred = pilot.values - np.average(pilot.values, 0, pilot.weights)
        rows, source = (pilot.weights[:, None] * centred).T @ pilot.z, "values"
    rows = rows[rows.any(1)] / max(abs(rows).max(), 1e-300)
    basis = np.eye(probe.dim) if probe.dim <= _SKETCH else _sketch(probe.generator, rows)
    along = rows @ basis
    sizes, vectors = (x.T[::-1] for x in np.linalg.eigh(along.T @ along))
    vectors = vectors @ basis.T
    return vectors[sizes > 1e-10 * sizes.max(initial=0)][: min(_DIRECTIONS, rows.shape[1] - 1)], source


def _sound(result: Estimate) -> bool:
    """A good proposal leaves only its few defensive points to vary, which a short trial takes for a thin tail."""
    return bool(
        result.ok
        or (
            result._problems["weights"].any()
            and (flatten_outputs(result.stderr) < 0.01 * abs(flatten_outputs(result.mean))).all()
        )
    )


class _Contest:
    """Trials of n evaluations each, for as long as the probe's ``budget`` lasts."""

    def __init__(self, probe: Probe, first: Changed, sampler: Sampler, n: int, budget: int):
        self.probe, self.sampler, self.n, self.budget, self.best = probe, sampler, n, budget, first
        self.result = trial(probe, first, sampler, n)
        name = "Sobol points" if isinstance(sampler, sobol.Sobol) else "Latin hypercubes"
        self.steps = [
            Step(f"{name}, over crude sampling", float(flatten_outputs(self.result.variance_reduction).min()), True)
        ]

    def enter(self, name: str, **changes: Any) -> None:
        if self.probe.spent + self.n > self.budget:
            return
        model = dataclasses.replace(self.best, **changes)
        new, old = trial(self.probe, model, self.sampler, self.n), self.result
        errors = [np.hypot(flatten_outputs(x.stderr), flatten_outputs(x._rounding)).astype(float) for x in (old, new)]
        if not (
            _sound(old) or _sound(new)
        ):  # a run that has missed what matters has a small mean as well as a small error
            errors = [e / abs(flatten_outputs(x.mean)) for e, x in zip(errors, (old, new), strict=True)]
        gains = np.nan_to_num((errors[0] / errors[1]) ** 2, nan=1)
        gain = float(np.exp(np.log(gains).mean()))
        kept = _sound(new) if _sound(new) != _sound(old) else gain > _MARGIN and gains.min() > 1 / _MARGIN
        self.steps.append(Step(name, gain, kept))
        self.best, self.result = (model, new) if kept else (self.best, old)

    def enter_pairs(self, plain: Changed, n: int) -> None:
        """Pairs gain on draws with no coordinate too. The gain of nets grows with n, so pairs must win clearly."""
        best = float(flatten_outputs(self.result.variance_reduction).min())
        result = trial(self.probe, plain, Antithetic(), n)
        gain = float(flatten_outputs(result.variance_reduction).min()) / best if best > 0 else 1.0
        kept = gain > (_MARGIN if result.ok else 4 * _MARGIN) and bool(flatten_outputs(result.stderr).all())
        self.steps.append(Step("antithetic pairs, in place of all that", gain, kept))
        if kept:
            self.best, self.sampler, self.result = plain, Antithetic(), result


def adapt(key: Array, model: Any, *, n: float, dim: int | None = None, args: tuple[Any, ...] = ()) -> Adaptation:
    """Spend up to n evaluations on finding a model with the same mean and less variance, and a sampler for it.

    It tries a rotation of the normal scores, a shift, a change of scale, a mixture for several peaks, controls,
    and antithetic pairs. Each is kept only if it wins on fresh points. Print the result to see what was found. The
    new model takes the same ``args``, and its ``variance_reduction`` is over crude sampling of the original.
    The search runs on the host; what it returns works under ``jit``, ``vmap`` and ``grad``.
    """
    probe, n = Probe("adapt", key, model, dim, args, seeds=True), checks.count("n", n, minimum=LEAST)
    dim = probe.dim + probe.seeds
    each = 1 << min(n * 3 // 4 // _TRIALS, max(_NUMBERS // (dim + probe.layout.rows), 1024)).bit_length() - 1
    sampler: Sampler = sobol.Sobol() if dim <= sobol.MAX_DIM else LatinHypercube(each // 32)
    with library_settings():
        plain, few = Changed(checks.as_pytree(model), None, None, dim, seeds=probe.seeds), max(each // 4, 128)
        size = min((n - _TRIALS * each - few) // _ROUNDS, max(_NUMBERS // dim, 256), _POINTS)
        pilot = _explore(probe, size) if probe.dim else None
        contest = _Contest(probe, plain, sampler, each, n - few)
        if pilot is not None and pilot.importance.any():
            _try_all(contest, pilot)
        contest.enter_pairs(plain, min(each, n - probe.spent) // 2 * 2)
    warnings = [] if _sound(contest.result) else contest.result.warnings
    return Adaptation(contest.best, contest.sampler, probe.spent, tuple(contest.steps), warnings)


def _has_shape(pilot: _Pilot, directions: np.ndarray) -> bool:
    """Whether the value lies in a small part of the space, or follows a polynomial along the leading directions."""
    plain = slice(len(pilot.z) // _ROUNDS)  # the first round
    sizes, z = np.linalg.norm(pilot.values[plain], axis=1), pilot.z[plain]
    if mixtures.effective_size(sizes) < len(z) / 4:
        return True
    along = z @ directions[:4].T if len(directions) else z[:, :4]
    design, values = np.column_stack([along**0, along, along**2, along**3]), pilot.values[plain]
    rest = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    return bool((rest.var(0) < 0.8 * values.var(0)).any())


def _try_all(contest: _Contest, pilot: _Pilot) -> None:
    generator, importance = contest.probe.generator, pilot.importance
    directions, source = _directions(contest.probe, pilot, contest.n)
    if not _has_shape(pilot, directions):
        contest.steps.append(Step("other variables: the pilot shows nothing to fit", 1.0, False))
        return
    rotation = Rotation.onto(directions) if len(directions) else None
    if rotation is not None:
        count = f"{len(directions)} direction{'s' * (len(directions) > 1)}"
        contest.enter(f"a rotation onto {count}, from {source}", rotation=rotation)

    def enter(name: str, rotation: Rotation | None, mixture: Mixture) -> None:
        whole = mixtures.completed(mixture, pilot.turned(rotation), pilot.weights, np.linalg.norm(pilot.values, axis=1))
        contest.enter(name, rotation=rotation, mixture=whole, controls=bool(pilot.baselines.any()))

    shift = np.zeros((1, contest.probe.dim))
    shift[0, 0] = np.average(pilot.turned(rotation)[:, 0], weights=importance)
    # The weighted mean is best for independent points. Nets do better short of it, where the weight is smoother.
    for part in (0.8, 1.0) if abs(shift[0, 0]) > 2 else (0.8,):
        along = Mixture(np.ones(1), part * shift, np.ones_like(shift))
        name = f"a shift of {abs(part * shift[0, 0]):.2f} along the first direction"
        enter(name, rotation, along)
    # A peak that lies along the model's own axes is best left there.
    turned = contest.best.rotation if contest.steps[1].kept else None
    z = pilot.turned(turned)
    one = mixtures.fit(generator, z, importance, 1, narrow=True)
    enter("a shift and a scale in every direction", turned, one)
    if len((several := mixtures.best_fit(generator, z, importance, narrow=True)).shares) > 1:
        enter(f"a mixture of {len(several.shares)} parts", turned, several)
    if not contest.best.controls:
        contest.enter("controls", controls=True)
