"""The derivative of a mean, with an error bar for each parameter."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings, xp
from jaxvr.jaxpr import jaxprs
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.stats.layout import Controlled, OutputLayout, to_rows
from jaxvr.stats.result import Estimate, flagged, flatten_outputs, on_device
from jaxvr.tracing.programs import Traced, trace, uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import notices, pointwise, roots
from jaxvr.transforms.discontinuities.influence import Trait
from jaxvr.transforms.discontinuities.sites import Sites


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Parametric:
    function: Traced
    parameters: Any

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        return to_rows(self.function(self.parameters, u))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Derivative:
    """At one point: the pathwise derivative and a sample of what the jumps add, with the model's own controls."""

    model: _Parametric
    sites: Sites = dataclasses.field(metadata={"static": True})
    dim: int = dataclasses.field(metadata={"static": True})

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        (z, taken, layout), parameters = self.model.rows(u[: self.dim]), self.model.parameters

        def values(parameters: Any) -> Array:
            model = dataclasses.replace(self.model, parameters=parameters)
            inputs = [*jax.tree.leaves(model), u[: self.dim]]
            z = self.sites.plain(inputs)[0] if self.sites.obstacles else model.rows(inputs[-1])[0]
            return (z + pointwise.zeros(self.sites, model, u))[layout.q :]

        few = sum(x.size for x in jax.tree.leaves(parameters)) <= layout.p or Trait.MOVED in self.sites.looping
        forward = few and not jaxprs.contains_primitive(self.sites.closed, "custom_vjp_call")
        slopes = (jax.jacfwd if forward else jax.jacrev)(values)(parameters)
        leaves, tree = jax.tree.flatten(slopes)

        def gathered(*parts: Array) -> Any:
            """For one leaf of the value, whose axes come first."""
            pairs = zip(parts, leaves, strict=True)
            return jax.tree.unflatten(
                tree, [jnp.moveaxis(x, range(y.ndim - 1), range(1 - y.ndim, 0)) for x, y in pairs]
            )

        found = jax.tree.map(gathered, *(layout.unflatten(jnp.moveaxis(x, 0, -1)) for x in leaves))
        if not layout.q:
            return to_rows(found)
        controls = z[: layout.q].reshape(layout.controls or ())
        z, own, layout = to_rows(Controlled(found, controls, 0))
        return z, xp.concatenate([taken[: layout.q], own[layout.q :]]), layout


def _chosen(args: tuple[Any, ...], argnums: Any) -> tuple[int, ...]:
    several = isinstance(argnums, tuple | list)
    numbers = [checks.count("argnums", j, minimum=-(2**31)) for j in (argnums if several else [argnums])]
    if not numbers or not all(-len(args) <= j < len(args) for j in numbers):
        raise ValueError(f"`argnums` is {argnums}, but `args` holds {len(args)}. Pass the parameters in `args`.")
    if len(set(chosen := tuple(j % len(args) for j in numbers))) < len(chosen):
        raise ValueError(f"`argnums` names an argument twice: {argnums}.")
    leaves = jax.tree.leaves([args[j] for j in chosen])
    for leaf in leaves:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | float) or jnp.result_type(leaf).kind != "f":
            shown = getattr(leaf, "dtype", type(leaf).__name__)
            raise TypeError(f"The parameters to differentiate must be real floats, got {shown}. Write 3.0 for 3.")
    if not sum(map(np.size, leaves)):
        raise ValueError("The argument to differentiate holds no numbers.")
    return chosen


def gradient(
    key: Array,
    model: Any,
    *,
    n: float,
    args: tuple[Any, ...],
    argnums: int | tuple[int, ...] = 0,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    mesh: jax.sharding.Mesh | None = None,
) -> Estimate:
    """Estimate the derivative of E[model(u, *args)] in ``args[argnums]``, with what the model's jumps add to it.

    The result is shaped like that argument, which may be any pytree of floats; for several outputs it is shaped as
    ``jax.jacobian``'s is. If a jump cannot be followed, ``ok`` is false and ``warnings`` names its line. The other
    arguments are those of ``estimate``.

    >>> import jax, jaxvr as vr
    >>> area = lambda u, r: 4.0 * (u[0] ** 2 + u[1] ** 2 <= r**2)
    >>> round(float(vr.gradient(jax.random.key(0), area, dim=2, n=1e6, args=(0.5,)).mean), 1)
    3.1
    """
    key, model, args = checks.key_words(key), checks.function("model", model), checks.arguments(args)
    chosen, n = _chosen(args, argnums), checks.count("n", n)
    dim, several = checks.dimension(dim, model, args), isinstance(argnums, tuple | list)
    with library_settings():
        parameters = jax.tree.map(lambda x: xp.asarray(x, dtype=jnp.result_type(x)), tuple(args[j] for j in chosen))
    parameters = parameters if several else parameters[0]
    examples = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), parameters)
    others = tuple(None if j in chosen else x for j, x in enumerate(args))
    call = functools.partial(_with_parameters, chosen, several)
    inner = _Parametric(trace(call, model, others, examples, uniforms_spec(dim), derivatives=True), parameters)
    with library_settings():
        moving = (False,) * len(inner.function.bound) + (True,) * len(jax.tree.leaves(parameters))
        sites = pointwise.sites_of(Shapes.of(inner), moving, dim)
        wide, copies = pointwise.widened(sampler, dim, 1) if sites.sought else (dim, 1)
        result = jobs.run(
            *preparation.prepare(key, _Derivative(inner, sites, dim), wide, n, sampler, mesh=mesh, copies=copies)
        )
        return _judged(result, sites, inner)


def _with_parameters(chosen: tuple[int, ...], several: bool, model: Any, args: Any, parameters: Any, u: Array) -> Any:
    given = dict(zip(chosen, parameters if several else [parameters], strict=True))
    return model(u, *(given.get(j, x) for j, x in enumerate(args)))


def _judged(result: Estimate, sites: Sites, model: _Parametric) -> Estimate:
    """A derivative may well be a constant, or zero in some parameter. All zeros are suspect.

    A root is placed only so well, which bounds the error from below where every point finds the same one. And
    a derivative is often a step, of which all nets may by chance hold the same count: one point more or less is then
    the error.
    """
    mean, stderr = flatten_outputs(result.mean), flatten_outputs(result.stderr)
    floor = 8 * roots.tolerance() * abs(mean) * bool(sites.sought)
    one_point = result._evidence.moments.peak[result._layout.q :] / float(result.n)
    floor = xp.maximum(floor, xp.where((stderr == 0) & (result._evidence.k > 2), one_point, 0))
    constant = result._problems["no variation"]
    flags = {"no variation": constant & (constant & (mean == 0)).all(), "jump": np.bool_(bool(sites.obstacles))}
    if sites.sought:
        flags |= {name: result._problems[name] & (stderr > floor) for name in ("heavy tail", "rare event", "grid")}
    layout = dataclasses.replace(result._layout, places=notices.described(sites.obstacles, model))
    fields = {"stderr": layout.unflatten(xp.hypot(stderr, floor)), "_unseen": layout.unflatten(xp.zeros_like(mean))}
    result = flagged(result, flags, _layout=layout, **fields)
    return result if checks.is_traced(result) else on_device(result)
