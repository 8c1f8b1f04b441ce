"""``advise``: a pilot run of each method, and the pick of the one that gains most."""

import dataclasses
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.adaptive.controls.polynomial import count_terms, polynomial_controls
from jaxvr.adaptive.importance.means import adapt
from jaxvr.adaptive.reporting import format_gain, format_report
from jaxvr.arrays import library_settings, to_host
from jaxvr.estimands.mean.fixed_size import estimate
from jaxvr.lanes.backends.vmap.portable import Portable
from jaxvr.lanes.bodies import Cost
from jaxvr.numerics import float_dtype
from jaxvr.sampling import sobol
from jaxvr.sampling.generator import Stream, derive_key, draw_uniforms
from jaxvr.sampling.samplers import CRUDE, Antithetic, LatinHypercube, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.execution.progress import progress_bar
from jaxvr.sources.recorders import describe, has_callback
from jaxvr.stats.records.outputs import Controlled
from jaxvr.stats.results.result import Estimate, flatten_outputs
from jaxvr.tracing import compiling
from jaxvr.tracing.context import at_top_level
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.types import Arguments, Model, PyTree

_RISK = 0.005  # that a method's true gain is below its assured gain
_MAX_POLYNOMIAL_TERMS = 128  # their cost grows with the square of their number
_POLYNOMIAL_CHOICES = ((4, True), (3, True), (2, True), (3, False), (1, False))  # (degree, interactions), richest first
_SHOWN_COORDINATES = 20


class MethodTrial(NamedTuple):
    """One method's pilot run. With several outputs, the gains are those of the output that gains least."""

    method: str
    model: Model
    sampler: Sampler
    estimate: Estimate
    gain: float
    gain_per_second: float  # the gain × crude sampling's time for one evaluation ÷ this method's
    assured_gain: float  # a lower confidence bound on the gain; 0 if the estimate is not ok


@dataclasses.dataclass(frozen=True, repr=False)
class Advice:
    """The result of ``advise``. Print it for a table of the methods.

    Attributes:
        model, sampler: those of the best method, for ``estimate`` with a new key.
        best: the trial with the highest ``assured_gain``.
        trials: one for each method, crude sampling first. Each has the ``method``'s name, its ``model``, ``sampler``
            and ``estimate``, its ``gain`` at equal evaluations, its ``gain_per_second``, and its ``assured_gain``,
            which is a 99.5% lower confidence bound on the gain.
        monotone: the coordinates of u in which every output appeared monotone.
        n: the evaluations that were spent in all: on the methods, on timing them, and on the test of monotonicity.
        ok: whether the best method's estimate can be trusted. If not, the gains say little.
        warnings: why ``ok`` is false, in plain sentences.

    Example:
        >>> import jax, jaxvr as vr
        >>> advice = vr.advise(jax.random.key(0), lambda u: abs(u[0] - 0.5), dim=1, n=256)
        >>> advice.trials[0].method, advice.monotone
        ('crude', ())
    """

    trials: tuple[MethodTrial, ...]
    best: MethodTrial
    monotone: tuple[int, ...]
    n: int

    @property
    def model(self) -> Model:
        return self.best.model

    @property
    def sampler(self) -> Sampler:
        return self.best.sampler

    @property
    def ok(self) -> bool:
        return bool(self.best.estimate.ok)

    @property
    def warnings(self) -> list[str]:
        return self.best.estimate.warnings

    def __repr__(self) -> str:
        width = max(len(trial.method) for trial in self.trials)
        lines = [f"{'method':<{width}}  {'gain':>10}  {'gain per second':>15}"]
        for trial in self.trials:
            line = f"{trial.method:<{width}}  {format_gain(trial.gain):>10}  {format_gain(trial.gain_per_second):>15}"
            if trial is self.best:
                line += "  best"
            elif not trial.estimate.ok:
                line += "  not ok"
            lines.append(line)
        coordinates = ", ".join(map(str, self.monotone[:_SHOWN_COORDINATES]))
        if len(self.monotone) > _SHOWN_COORDINATES:
            coordinates += ", ..."
        lines.append(f"Monotone coordinates: {coordinates or 'none'}")
        return format_report(lines, self.warnings)


class _Method(NamedTuple):
    name: str
    model: Model
    sampler: Sampler


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ModelVariant:
    """The user's model with a ``dim`` attribute, and with or without its controls."""

    model: Model
    dim: int = dataclasses.field(metadata={"static": True})
    keep_controls: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Array, *args: PyTree) -> PyTree:
        output = self.model(u, *args)
        return output.value if isinstance(output, Controlled) and not self.keep_controls else output


def advise(
    key: Array, model: Model, *, n: float, dim: int | None = None, args: Arguments = (), progress: bool = False
) -> Advice:
    """Try each method of variance reduction on a model, and pick the one whose gain is most surely the largest.

    The methods are the samplers, with and without the model's own controls; polynomial controls; and, if n is at least
    2,048, ``adapt``. A gain is crude variance ÷ the method's variance, at equal evaluations. The pick rests on a lower
    confidence bound on that gain, and never on timings. So one key gives one answer, and a lucky pilot does not beat
    crude sampling. It runs on the host, so call it outside ``jit``.

    Args:
        key: a JAX random key for the pilot runs.
        model: maps u of shape (dim,) to a value, a ``Controlled`` or a ``Weighted``.
        n: the evaluations in each method's pilot run, at least 256.
        dim: may be left out when the model has a ``dim`` attribute.
        args: further arguments of the model.
        progress: whether to show a bar that names each method as it is tried.

    Returns:
        An ``Advice``. Give its ``model`` and ``sampler`` to ``estimate`` with a new key. Its table also shows each
        method's gain per second, which on a very cheap model may favour another of its ``trials``.

    Example:
        >>> import jax, jaxvr as vr
        >>> pilot, key = jax.random.split(jax.random.key(0))
        >>> advice = vr.advise(pilot, lambda u: abs(u[0] - 0.5), dim=1, n=256)
        >>> est = vr.estimate(key, advice.model, n=4096, sampler=advice.sampler)
        >>> round(float(est.mean), 2), advice.best.gain > 2
        (0.25, True)
    """
    key = checks.key_words(key)
    args = checks.arguments(args)
    if not at_top_level():
        raise TypeError("`advise` times and compares compiled runs, so it cannot be traced. Call it outside jit.")
    dim = checks.dimension(dim, checks.function("model", model), args)
    n = checks.count("n", n, minimum=256)
    traced = preparation.TracedModel(preparation.trace_model(model, args, dim))
    with library_settings():
        layout, footprint = describe(traced, uniforms_spec(dim))
        test_points = Portable.of(Cost(footprint), 4096, grain=max(n // (2 * dim), 32)).width
        monotone = tuple(np.flatnonzero(_test_monotonicity(dim, test_points, key, traced)).tolist())
        *method_keys, adapt_key = np.asarray(derive_key(key, Stream.PROBE, np.arange(1, 32))).T

    methods = _list_methods(model, dim, n, monotone, has_controls=layout.q > 0)
    tries_adapt = n >= adapt.MIN_N
    runs = []
    spent = (dim + 1) * test_points
    with progress_bar(n * (len(methods) + 2 * tries_adapt), progress) as bar:
        if tries_adapt:
            adapted = adapt.adapt(adapt_key, model, n=n, dim=dim, args=args)
            spent += adapted.n
            methods.append(_Method("adapt", adapted.model, adapted.sampler))
            if bar is not None:
                bar.advance(n, "adapt's search")
        for method_key, method in zip(method_keys, methods, strict=False):
            runs.append(_run_timed(method_key, method, n, args, has_callback(traced)))
            spent += runs[-1].evaluations
            if bar is not None:
                bar.advance(n, method.name)
    trials = tuple(_assess(method, run, crude_run=runs[0]) for method, run in zip(methods, runs, strict=True))
    return Advice(trials, max(trials, key=lambda trial: trial.assured_gain), monotone, spent)


def _list_methods(model: Model, dim: int, n: int, monotone: tuple[int, ...], has_controls: bool) -> list[_Method]:
    """List the methods that need no search, crude sampling first."""
    samplers: dict[str, Sampler] = {"crude": CRUDE, "antithetic pairs": Antithetic()}
    if 0 < len(monotone) < dim:
        samplers["concordant pairs"] = Antithetic(monotone)
    samplers["Latin hypercube"] = LatinHypercube(min(max(n // 256, 4), 1024))
    if dim <= sobol.MAX_DIM:
        samplers["Sobol"] = sobol.Sobol()

    uncontrolled = _ModelVariant(model, dim, keep_controls=False)
    methods = [_Method(name, uncontrolled, sampler) for name, sampler in samplers.items()]
    if has_controls:
        controlled = _ModelVariant(model, dim, keep_controls=True)
        for name, sampler in samplers.items():
            methods.append(_Method("controls" if sampler is CRUDE else f"{name} + controls", controlled, sampler))
    for degree, interactions in _POLYNOMIAL_CHOICES:
        if count_terms(dim, degree, interactions) <= min(_MAX_POLYNOMIAL_TERMS, n // 100):
            with_polynomials = polynomial_controls(model, degree=degree, dim=dim, interactions=interactions)
            methods.append(_Method("polynomial controls", with_polynomials, CRUDE))
            break
    return methods


class _TimedRun(NamedTuple):
    estimate: Estimate
    seconds_per_evaluation: float
    evaluations: int  # with those of any untimed run


def _run_timed(key: Array, method: _Method, n: int, args: Arguments, is_black_box: bool) -> _TimedRun:
    """Time a method without its compilation."""

    def run(key: Array) -> Estimate:
        return estimate(key, method.model, n=n, sampler=method.sampler, args=args)

    # An untimed first run is the quickest way to compile, unless the evaluations are expensive.
    compiled = jax.jit(run).lower(key).compile() if is_black_box else run
    untimed = 0 if is_black_box else jax.block_until_ready(run(key)).n
    start = time.perf_counter()
    result = jax.block_until_ready(compiled(key))
    return _TimedRun(result, (time.perf_counter() - start) / result.n, int(untimed + result.n))


def _assess(method: _Method, run: _TimedRun, crude_run: _TimedRun) -> MethodTrial:
    result = to_host(run.estimate)
    gain = float(flatten_outputs(result.variance_reduction).min())
    gain_per_second = gain * crude_run.seconds_per_evaluation / run.seconds_per_evaluation
    if run is crude_run:
        assured_gain = 1.0
    elif result.ok:
        df = max(float(result.df), 1)
        assured_gain = gain * special.chdtri(df, 1 - _RISK) / df  # the estimated variance is a scaled chi-square
    else:
        assured_gain = 0.0
    return MethodTrial(*method, run.estimate, gain, gain_per_second, assured_gain)


@compiling.jitted(2)
def _test_monotonicity(dim: int, points: int, key: Array, model: preparation.TracedModel) -> Array:
    """Return, for each coordinate, whether redrawing it alone moved each output in one direction only.

    It uses finite steps and not derivatives, since an indicator's derivative is zero almost everywhere.
    """
    point_numbers = jnp.arange(points, dtype=jnp.uint32)
    test_key = derive_key(key, Stream.PROBE)

    def draw(draw_number: int) -> Array:
        return draw_uniforms(test_key, Stream.SHARED, dim, (np.uint32(draw_number), point_numbers), Portable().keep).T

    def value(u: Array) -> Array:
        return model.rows(u).values

    u = draw(0)
    redrawn = draw(1)
    values = jax.vmap(value, 1, 1)
    base = values(u)
    rounding = 8 * jnp.finfo(float_dtype()).eps * abs(base).mean(1, keepdims=True)

    def is_monotone(j: Array) -> Array:
        rise = (values(u.at[j].set(redrawn[j])) - base) * jnp.sign(redrawn[j] - u[j])
        return ~((rise > rounding).any(1) & (rise < -rounding).any(1)).any()

    return jax.lax.map(is_monotone, jnp.arange(dim))
