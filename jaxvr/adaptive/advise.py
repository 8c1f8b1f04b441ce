"""A pilot run that tries the methods and picks one."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.adaptive.controls.polynomial import polynomial_controls, term_count
from jaxvr.adaptive.importance import adapt
from jaxvr.arrays import library_settings, to_host
from jaxvr.estimands.mean.fixed_size import estimate
from jaxvr.lanes.backends.vmap.portable import Portable
from jaxvr.lanes.bodies import Cost
from jaxvr.numerics import float_dtype
from jaxvr.sampling import sobol
from jaxvr.sampling.generator import Stream, derive_key, draw_uniforms
from jaxvr.sampling.samplers import CRUDE, Antithetic, LatinHypercube, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.independent.plan import describe
from jaxvr.stats.layout import Controlled
from jaxvr.stats.result import Estimate, flatten_outputs
from jaxvr.tracing import compiling
from jaxvr.tracing.context import at_top_level
from jaxvr.tracing.programs import uniforms_spec

_RISK = 0.005  # that one method's gain is below the bound on which it is judged
_TERMS = 128  # the most polynomial controls to try: their cost grows with the square


class Trial(NamedTuple):
    """One method's pilot. With several outputs, the gains are those of the one that gains least."""

    method: str
    model: Any
    sampler: Sampler
    estimate: Estimate
    gain: float
    gain_per_second: float  # the gain × crude's time ÷ this method's time, for one evaluation
    assured_gain: float  # a lower confidence bound on the gain; 0 if the pilot was not ok


@dataclasses.dataclass(frozen=True, repr=False)
class Advice:
    """Print it for the table. ``model`` and ``sampler`` are ready for ``estimate``, with a new key."""

    trials: tuple[Trial, ...]
    best: Trial
    monotone: tuple[int, ...]

    @property
    def model(self) -> Any:
        return self.best.model

    @property
    def sampler(self) -> Sampler:
        return self.best.sampler

    def __repr__(self) -> str:
        width = max(len(trial.method) for trial in self.trials)
        lines = [f"{'method':<{width}}  {'gain':>10}  {'gain per second':>15}"]
        for trial in self.trials:
            gains = [f"{x:,.0f}" if 100 <= x < 1e8 else f"{x:.3g}" for x in (trial.gain, trial.gain_per_second)]
            note = "  best" if trial is self.best else "" if trial.estimate.ok else "  not ok"
            lines.append(f"{trial.method:<{width}}  {gains[0]:>10}  {gains[1]:>15}{note}")
        shown = ", ".join(map(str, self.monotone[:20])) + (", ..." if len(self.monotone) > 20 else "")
        lines.append(f"Monotone coordinates: {shown or 'none'}")
        return "\n".join(lines + [f"Warning: {sentence}" for sentence in self.best.estimate.warnings])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Bound:
    """A model that knows its ``dim``, with or without its own controls."""

    model: Any
    dim: int = dataclasses.field(metadata={"static": True})
    controls: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, u: Array, *args: Any) -> Any:
        output = self.model(u, *args)
        return output.value if isinstance(output, Controlled) and not self.controls else output


def advise(key: Array, model: Any, *, n: float, dim: int | None = None, args: tuple[Any, ...] = ()) -> Advice:
    """Try each method with n evaluations, and pick the one whose gain is most surely largest.

    The pick rests on a lower confidence bound of the gain at equal evaluations, never on timings, so
    one key gives one answer and a lucky pilot does not beat crude sampling. The table also shows the
    gain per second: on a very cheap model it may favour another row. It runs on the host.
    """
    key, args = checks.key_words(key), checks.arguments(args)
    if not at_top_level():
        raise TypeError("`advise` times and compares compiled runs, so it cannot be traced. Call it outside jit.")
    dim, n = checks.dimension(dim, checks.function("model", model), args), checks.count("n", n, minimum=256)
    traced = preparation.TracedModel(preparation.trace_model(model, args, dim))
    with library_settings():
        layout, footprint = describe(traced, uniforms_spec(dim))
        probes = Portable.of(Cost(footprint), 4096, grain=max(n // (2 * dim), 32)).width
        monotone = tuple(np.flatnonzero(_monotone(dim, probes, key, traced)).tolist())
        keys = list(np.asarray(derive_key(key, Stream.PROBE, np.arange(1, 32))).T)

    trials: list[Trial] = []
    pace: list[float] = []
    methods = list(_methods(model, dim, n, layout.q, monotone))
    if n >= adapt.LEAST:
        found = adapt.adapt(keys[-1], model, n=n, dim=dim, args=args)
        methods += [("adapt", found.model, found.sampler)]
    for j, (method, variant, sampler) in enumerate(methods):
        for _ in range(2):  # the first run compiles
            began = time.perf_counter()
            result = jax.block_until_ready(estimate(keys[j], variant, n=n, sampler=sampler, args=args))
        pace.append((time.perf_counter() - began) / result.n)
        result_on_host = to_host(result)
        gain, df = float(flatten_outputs(result_on_host.variance_reduction).min()), max(float(result_on_host.df), 1)
        assured = gain * special.chdtri(df, 1 - _RISK) / df if result.ok else 0.0
        trials.append(Trial(method, variant, sampler, result, gain, gain * pace[0] / pace[-1], assured if j else 1.0))
    return Advice(tuple(trials), max(trials, key=lambda trial: trial.assured_gain), monotone)


def _methods(model: Any, dim: int, n: int, own: int, monotone: tuple[int, ...]) -> Iterator[tuple[str, Any, Sampler]]:
    samplers: dict[str, Sampler] = {"crude": CRUDE, "antithetic pairs": Antithetic()}
    if 0 < len(monotone) < dim:
        samplers["concordant pairs"] = Antithetic(monotone)
    samplers["Latin hypercube"] = LatinHypercube(min(max(n // 256, 4), 1024))
    if dim <= sobol.MAX_DIM:
        samplers["Sobol"] = sobol.Sobol()
    for name, sampler in samplers.items():
        yield name, _Bound(model, dim, False), sampler
    for name, sampler in samplers.items() if own else ():
        yield f"{name} + controls".removeprefix("crude + "), _Bound(model, dim, True), sampler
    for degree, interactions in ((4, True), (3, True), (2, True), (3, False), (1, False)):
        if term_count(dim, degree, interactions) <= min(_TERMS, n // 100):
            yield (
                "polynomial controls",
                polynomial_controls(model, degree=degree, dim=dim, interactions=interactions),
                CRUDE,
            )
            break


@compiling.jitted(2)
def _monotone(dim: int, probes: int, key: Array, model: preparation.TracedModel) -> Array:
    """For each coordinate, whether redrawing it alone moved each output one way only.

    The steps are finite, since an indicator's derivative is zero almost everywhere.
    """
    numbers = jnp.arange(probes, dtype=jnp.uint32)
    fresh = derive_key(key, Stream.PROBE)
    u, v = (draw_uniforms(fresh, Stream.SHARED, dim, (np.uint32(j), numbers), Portable().keep).T for j in range(2))

    def value(u: Array) -> Array:
        z, _, layout = model.rows(u)
        return z[layout.q : layout.q + layout.p]

    values = jax.vmap(value, 1, 1)
    base = values(u)
    noise = 8 * jnp.finfo(float_dtype()).eps * abs(base).mean(1, keepdims=True)

    def one_way(j: Array) -> Array:
        change = (values(u.at[j].set(v[j])) - base) * jnp.sign(v[j] - u[j])
        return ~((change > noise).any(1) & (change < -noise).any(1)).any()

    return jax.lax.map(one_way, jnp.arange(dim))
