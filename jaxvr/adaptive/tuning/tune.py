"""Choosing the parameters of an unbiased family by gradient descent on its variance."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvr import checks, ppf
from jaxvr.adaptive.tuning import optimizers
from jaxvr.arrays import library_settings, xp
from jaxvr.lanes.backends.vmap.portable import Portable
from jaxvr.lanes.bodies import Cost
from jaxvr.lanes.calls import Settings
from jaxvr.lanes.interrupts import interruptibly
from jaxvr.numerics import float_dtype, tree_where
from jaxvr.sampling.generator import Stream, derive_key, draw_uniforms
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.independent.plan import Operands, Plan
from jaxvr.stats import moments, problems, tails
from jaxvr.stats.layout import Controlled, OutputLayout, Weighted, to_rows
from jaxvr.stats.regression import WRONG_MEAN_ROUNDINGS, WRONG_MEAN_SCORE
from jaxvr.stats.result import Estimate, flatten_outputs
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import Traced, trace, uniforms_spec

_PROBES = 256  # points on which the default optimiser measures its step
_CHECK = 2**14  # the fewest points on which the result is checked


@library_settings()
def shifted_normal(u: Any, shift: Any) -> tuple[Array, Array]:
    """Normals with mean ``shift``, and the log likelihood ratio back to mean 0, for a ``Weighted``.

    Only the ratio carries a gradient in ``shift``, with the normals held fixed. That is what gives
    ``tune`` the right gradient through an indicator.
    """
    z = ppf.normal(u) + lax.stop_gradient(shift)
    return z, jnp.sum(shift * (shift / 2 - z))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    """``params`` as tuned, and ``history``: n × the estimator's variance before each step."""

    params: Any
    history: Array
    ok: Array
    _problems: dict[str, Array]

    @property
    def warnings(self) -> list[str]:
        return problems.explain(self._problems, self.ok, [])

    def __repr__(self) -> str:
        if not isinstance(self.ok, jax.Array) or checks.is_traced(self) or self.ok.ndim:
            return f"Tuning(params={self.params})"
        summary = f"Variance {self.history[0]:.4g} to {self.history[-1]:.4g} in {len(self.history)} steps"
        return "\n".join([summary] + [f"Warning: {sentence}" for sentence in self.warnings])


def _split(params: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The numbers in ``params`` as floats, and how to put them back among its other leaves."""
    leaves, tree = jax.tree.flatten(params)
    if any(np.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("`params` must be real. Give a complex parameter as its real and imaginary parts.")
    tuned = [
        isinstance(leaf, jax.Array | np.ndarray | np.number | int | float) and jnp.result_type(leaf) != np.bool_
        for leaf in leaves
    ]
    numbers = [xp.asarray(leaf, dtype=float_dtype()) for leaf, flag in zip(leaves, tuned, strict=True) if flag]
    rest = [None if flag else leaf for leaf, flag in zip(leaves, tuned, strict=True)]

    def join(numbers: list[Array]) -> Any:
        supply = iter(numbers)
        return jax.tree.unflatten(tree, [next(supply) if leaf is None else leaf for leaf in rest])

    return numbers, join


class _With(NamedTuple):
    """The family at given parameters, in the form whose variance has the right gradient."""

    family: Traced
    numbers: list[Array]

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        output = self.family(self.numbers, u)
        value = output.value if isinstance(output, Controlled) else output
        if isinstance(value, Weighted):
            # The second moment is E₀[f²w], whose gradient is E[f²w²·∂log w]: half of what squaring gives.
            value = Weighted(
                lax.stop_gradient(value.value), (value.log_weight + lax.stop_gradient(value.log_weight)) / 2
            )
            output = output._replace(value=value) if isinstance(output, Controlled) else value
        return to_rows(output)


class _Contrast(NamedTuple):
    """Rows that should all average as stated: the values before and after, their difference (0), and
    the derivative along the way between (0)."""

    family: Traced
    before: list[Array]
    after: list[Array]

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        def values(numbers: list[Array]) -> Array:
            z, _, layout = _With(self.family, numbers).rows(u)
            return z[layout.q : layout.q + layout.p]

        old = values(self.before)
        new, slope = jax.jvp(values, (self.after,), (jax.tree.map(jnp.subtract, self.after, self.before),))
        return to_rows(jnp.stack([old, new, new - old, slope]))


@dataclasses.dataclass(frozen=True)
class _Descent:
    plan: Plan
    check: Plan
    steps: int


def tune(
    key: Array,
    family: Any,
    params: Any,
    *,
    n: float,
    steps: int,
    dim: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    sampler: Sampler = CRUDE,
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
) -> Tuning:
    """Minimise the variance of ``family(u, params, *args)``, whose mean must not depend on ``params``.

    Each of the ``steps`` takes n fresh points. Afterwards call ``estimate`` with a new key and
    ``args=(result.params,)``. With several outputs it minimises the sum of their variances. A family
    with a likelihood ratio should return a ``Weighted``. ``optimizer`` is any from Optax, and sees the
    gradient of n × the variance; the default needs no learning rate.
    """
    key, family = checks.key_words(key), checks.function("family", family)
    n, steps = checks.count("n", n, minimum=2), checks.count("steps", steps)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be an Optax optimiser such as optax.adam(0.01), got {optimizer!r}.")
    numbers, join = _split(params)
    if not any(leaf.size for leaf in numbers):
        raise ValueError(f"`params` holds no numbers to tune, got {params!r}.")
    dim = checks.dimension(dim, family, (join(numbers), *checks.arguments(args)))
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in numbers]

    def call(family: Any, args: Any, numbers: list[Array], u: Array) -> Any:
        return family(u, join(numbers), *args)

    traced = trace(call, family, checks.arguments(args), shapes, uniforms_spec(dim), derivatives=True)
    plan, descent = preparation.prepare(key, _With(traced, numbers), dim, n, sampler, mesh=mesh)
    if plan.groups < plan.layout.q + 2:
        raise ValueError(f"n={n} makes {plan.groups} group(s), too few for a variance. Raise `n`.")
    check, contrast = preparation.prepare(
        key, _Contrast(traced, numbers, numbers), dim, max(n, _CHECK), CRUDE, mesh=mesh
    )
    with library_settings():
        job = _Descent(plan, check, steps)

        def program(settings: Settings, both: tuple[Operands, Operands]) -> Any:
            rule = None if optimizer is None else _traced_rule(optimizer, join, job, settings, both[0])
            return _tune(job, settings, *both, rule)

        numbers, history, flags = interruptibly(program, (descent, contrast))
        return Tuning(join(numbers), history, problems.none_of(flags), flags)


def _run(plan: Plan, settings: Settings, operands: Operands, key: Array, model: Any) -> Estimate:
    with settings.applied():
        return jobs.run(plan, Operands(dataclasses.replace(operands.points, key=key), model))


def _loss(plan: Plan, settings: Settings, descent: Any, theta: Array, key: Array) -> tuple[Array, Array]:
    """What to minimise at these parameters, and n × the variance."""
    family, initial = descent.model
    result, layout = _run(plan, settings, descent, key, _With(family, ravel_pytree(initial)[1](theta))), plan.layout
    variance = (flatten_outputs(result.stderr) ** 2).sum() * float(result.n)
    if not layout.weighted:
        return variance, variance
    _, _, spread = moments.column_means(result._evidence.moments)
    return (flatten_outputs(result.mean) ** 2 + spread[layout.q : layout.q + layout.p] ** 2).sum(), variance


def _traced_rule(optimizer: Any, join: Any, job: _Descent, settings: Settings, descent: Any) -> tuple[Traced, Traced]:
    """An optimiser's start and its update. They are traced at every call, and their code is found by what they do."""

    def start(_: None, descent: Any, theta: Array) -> Any:
        return optimizers.Given(optimizer, descent.model.numbers, join).start(theta)

    def update(_: None, descent: Any, state: Any, theta: Array, value: Array, gradient: Array, key: Array) -> Any:
        rule = optimizers.Given(optimizer, descent.model.numbers, join)
        return rule.update(state, theta, value, gradient, lambda x: _loss(job.plan, settings, descent, x, key)[0])

    theta = uniforms_spec(sum(leaf.size for leaf in descent.model.numbers))
    first = trace(start, None, descent, theta, inspect=False)
    examples = theta, jax.ShapeDtypeStruct((), float_dtype()), theta, jax.ShapeDtypeStruct((2,), np.uint32)
    return first, trace(update, None, descent, first.program.outputs, *examples, inspect=False)


@compiling.jitted(2)
def _tune(job: _Descent, settings: Settings, descent: Operands, check: Operands, rule: Any) -> tuple[Any, Array, Any]:
    plan, layout, key = job.plan, job.plan.layout, descent.points.key
    assert isinstance(descent.model, _With)
    family, initial = descent.model
    start, unravel = ravel_pytree(initial)
    blocks = optimizers.blocks_of([leaf.size for leaf in initial])
    backend = Portable.of(Cost(plan.footprint.in_reverse), _PROBES)
    probes = min(_PROBES, 8 * backend.width)

    def step(carry: Any, i: Array) -> tuple[Any, Any]:
        theta, state = carry
        fresh = derive_key(key, Stream.TUNING, i)
        (value, variance), gradient = jax.value_and_grad(_loss, 3, has_aux=True)(plan, settings, descent, theta, fresh)
        if rule is None:
            u = draw_uniforms(
                fresh,
                Stream.PROBE,
                plan.dim,
                (np.uint32(0), jnp.arange(probes, dtype=jnp.uint32)),
                backend.keep,
            )

            def probe(theta: Array) -> Array:
                return jax.vmap(lambda u: _With(family, unravel(theta)).rows(u)[0][: layout.q + layout.p], out_axes=1)(
                    u
                )

            move, after = optimizers.update(state, theta, blocks, value, gradient, probe, i / job.steps)
        else:
            move, after = rule[1](state, theta, value, gradient, fresh)
        sound = jnp.isfinite(variance) & jnp.isfinite(gradient).all() & jnp.isfinite(theta + move).all()
        return tree_where(sound, (theta + move.astype(theta.dtype), after), carry), (variance, sound)

    state = optimizers.start(start, blocks) if rule is None else rule[0](start)
    (theta, _), (history, sound) = lax.scan(step, (start, state), jnp.arange(job.steps))
    contrast = lax.stop_gradient(_Contrast(family, initial, unravel(theta)))
    result = _run(job.check, settings, check, derive_key(key, Stream.TUNING, job.steps), contrast)
    flags = _verdict(result, history, layout.weighted)
    return unravel(theta), history, flags | {"diverged": flags["diverged"] | ~sound.all()}


def _verdict(result: Estimate, history: Array, weighted: bool) -> dict[str, Array]:
    events = tails.Tails.of(result._evidence.moments).events.reshape(4, -1)
    # A rare event that the first parameters never reach would look like a mean that moved.
    seen = events >= tails.ENOUGH_EVENTS
    seen = seen.at[2].set((seen[0] & seen[1]) | (seen[2] & (result.stderr[0] > 0)))
    rounding = WRONG_MEAN_ROUNDINGS * result._rounding.sum(0)
    off = (abs(result.mean) > WRONG_MEAN_SCORE * result.stderr + rounding) & (seen | (result.stderr <= rounding))
    off = off.at[2].set(off[2] & (seen[2] | (result.stderr[2] <= rounding / 4)))
    tenth = max(len(history) // 10, 1)
    worse = (seen[0].all() & (history[-tenth:].min() > 4 * history[0])) | ~jnp.isfinite(result.stderr[:2]).all()
    return {
        "diverged": worse,
        "mean moves": off[2].any(),
        "slope": off[3].any() & ~off[2].any() & (not weighted),
        "no variation": (result.stderr[:2] == 0).all(),
    }
