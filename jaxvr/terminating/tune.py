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
from jaxvr.engine.blocks import Plan
from jaxvr.engine.devices import compiled
from jaxvr.engine.fingerprint import Keyed
from jaxvr.engine.tracing import Traced, trace, uniforms_of
from jaxvr.lanes import Value
from jaxvr.numerics import real, select
from jaxvr.sampling.generator import Stream, derive, draw, row_keys
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats import moments, problems
from jaxvr.stats.layout import Controlled, Layout, Weighted, adapted, flatten
from jaxvr.stats.regression import WRONG_MEAN_ROUNDINGS, WRONG_MEAN_SCORE
from jaxvr.stats.result import flat
from jaxvr.terminating import stepping
from jaxvr.terminating.estimate import evaluate
from jaxvr.terminating.setup import plan_for

_PROBES = 256  # points on which the default optimiser measures its step
_CHECK = 2**14  # the fewest points on which the result is checked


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
    tuned = [
        isinstance(leaf, jax.Array | np.ndarray | np.number | int | float) and jnp.result_type(leaf) != np.bool_
        for leaf in leaves
    ]
    numbers = [jnp.asarray(leaf, real()) for leaf, flag in zip(leaves, tuned, strict=True) if flag]
    rest = [None if flag else leaf for leaf, flag in zip(leaves, tuned, strict=True)]

    def join(numbers: list[Array]) -> Any:
        supply = iter(numbers)
        return jax.tree.unflatten(tree, [next(supply) if leaf is None else leaf for leaf in rest])

    return numbers, join


def _for_descent(both: Any, args: Any, numbers: list[Array], u: Array) -> tuple[Any, Layout]:
    family, join = both
    output = family(u, join(numbers), *args)
    value = output.value if isinstance(output, Controlled) else output
    if isinstance(value, Weighted):
        # The second moment is E₀[f²w], whose gradient is E[f²w²·∂log w]: half of what squaring gives.
        value = Weighted(lax.stop_gradient(value.value), (value.log_weight + lax.stop_gradient(value.log_weight)) / 2)
        output = output._replace(value=value) if isinstance(output, Controlled) else value
    return adapted(output)


class _With(NamedTuple):
    """The family at given parameters, as the engine wants a model."""

    family: Traced
    numbers: list[Array]

    def over(self, u: Value) -> Any:
        return self.family.over(*map(Value, self.numbers), u)


class _Contrast(NamedTuple):
    """Rows that should all average as stated: the values before and after, their difference (0), and
    the derivative along the way between (0)."""

    family: Traced
    before: list[Array]
    after: list[Array]

    def over(self, u: Value) -> Any:
        def values(numbers: list[Array]) -> Array:
            return _With(self.family, numbers).over(u)[0][self.family.program.note.q :]

        old = values(self.before)
        new, slope = jax.jvp(values, (self.after,), (jax.tree.map(jnp.subtract, self.after, self.before),))
        z = jnp.concatenate([old, new, new - old, slope])
        return z, jnp.zeros_like(z)


@dataclasses.dataclass(frozen=True)
class _Settings:
    plan: Plan
    check: Plan
    steps: int
    optimizer: Keyed
    join: Keyed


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
    key, dim = checks.key_words(key), checks.dimension(dim, checks.function("family", family))
    n, steps = checks.count("n", n, minimum=2), checks.count("steps", steps)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be an Optax optimiser such as optax.adam(0.01), got {optimizer!r}.")
    numbers, join = _split(params)
    if not any(leaf.size for leaf in numbers):
        raise ValueError(f"`params` holds no numbers to tune, got {params!r}.")
    traced = trace(_for_descent, (family, join), checks.arguments(args), numbers, uniforms_of(dim))
    plan = plan_for(traced, key, dim, n, sampler, mesh)
    if plan.tiling.groups < plan.layout.q + 2:
        raise ValueError(f"n={n} makes {plan.tiling.groups} group(s), too few for a variance. Raise `n`.")
    layout = flatten(np.zeros((4, plan.layout.p)))[2]
    check = dataclasses.replace(plan_for(traced, key, dim, max(n, _CHECK), CRUDE, mesh), layout=layout, fourth=True)
    numbers, history, flags = _tune(_Settings(plan, check, steps, Keyed(optimizer), Keyed(join)), key, traced, numbers)
    return Tuning(join(numbers), history, problems.none_of(flags), flags)


@compiled
def _tune(settings: _Settings, key: Array, family: Traced, initial: list[Array]) -> tuple[Any, Array, dict[str, Array]]:
    plan, layout = settings.plan, settings.plan.layout
    start, unravel = ravel_pytree(initial)
    blocks = stepping.blocks_of([leaf.size for leaf in initial])

    def loss(theta: Array, key: Array) -> tuple[Array, Array]:
        result = evaluate(plan, (key, _With(family, unravel(theta)), None))[0]
        variance = (flat(result.stderr) ** 2).sum() * float(result.n)
        if not layout.weighted:
            return variance, variance
        _, _, spread = moments.column_means(result._evidence.moments)
        return (flat(result.mean) ** 2 + spread[layout.q :] ** 2).sum(), variance

    optimizer = settings.optimizer.value and optax.with_extra_args_support(settings.optimizer.value)

    def as_tree(theta: Array) -> Any:
        """The parameters as the user's optimiser knows them, with None for what is not a number."""
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.Array) and leaf.dtype != np.bool_ else None,
            settings.join.value(unravel(theta)),
        )

    def step(carry: Any, i: Array) -> tuple[Any, Any]:
        theta, state = carry
        fresh = derive(key, Stream.TUNING, i)
        (value, variance), gradient = jax.value_and_grad(loss, has_aux=True)(theta, fresh)
        if optimizer is None:
            points = jnp.arange(_PROBES, dtype=jnp.uint32)
            u = Value(
                draw(row_keys(fresh, Stream.PROBE, plan.dim), plan.dim, lambda: (jnp.uint32(0), points)), points.shape
            )
            move, after = stepping.update(
                state,
                theta,
                blocks,
                value,
                gradient,
                lambda x: _With(family, unravel(x)).over(u)[0],
                i / settings.steps,
            )
        else:
            slope = as_tree(gradient)
            tree, after = optimizer.update(
                slope,
                state,
                as_tree(theta),
                value=value,
                grad=slope,
                value_fn=lambda p: loss(ravel_pytree(p)[0], fresh)[0],
            )
            move = ravel_pytree(tree)[0]
        sound = jnp.isfinite(variance) & jnp.isfinite(gradient).all() & jnp.isfinite(theta + move).all()
        return select(sound, (theta + move.astype(theta.dtype), after), carry), (variance, sound)

    state = stepping.start(start, blocks) if optimizer is None else optimizer.init(as_tree(start))
    (theta, _), (history, sound) = lax.scan(step, (start, state), jnp.arange(settings.steps))
    contrast = lax.stop_gradient(_Contrast(family, initial, unravel(theta)))
    flags = _verdict(settings, derive(key, Stream.TUNING, settings.steps), contrast, history)
    return unravel(theta), history, flags | {"diverged": flags["diverged"] | ~sound.all()}


def _verdict(settings: _Settings, key: Array, contrast: _Contrast, history: Array) -> dict[str, Array]:
    result = evaluate(settings.check, (key, contrast, None))[0]
    events = moments.effective_events(result._evidence.moments).reshape(4, -1)
    # A rare event that the first parameters never reach would look like a mean that moved.
    seen = events >= moments.ENOUGH_EVENTS
    seen = seen.at[2].set((seen[0] & seen[1]) | (seen[2] & (result.stderr[0] > 0)))
    rounding = WRONG_MEAN_ROUNDINGS * result._rounding.sum(0)
    off = (abs(result.mean) > WRONG_MEAN_SCORE * result.stderr + rounding) & (seen | (result.stderr <= rounding))
    off = off.at[2].set(off[2] & (seen[2] | (result.stderr[2] <= rounding / 4)))
    tenth = max(len(history) // 10, 1)
    worse = (seen[0].all() & (history[-tenth:].min() > 4 * history[0])) | ~jnp.isfinite(result.stderr[:2]).all()
    return {
        "diverged": worse,
        "mean moves": off[2].any(),
        "slope": off[3].any() & ~off[2].any() & (not settings.plan.layout.weighted),
        "no variation": (result.stderr[:2] == 0).all(),
    }
