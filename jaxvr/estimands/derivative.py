"""The derivative of a mean, with an error bar for each parameter."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings, xp
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.jaxpr import jaxprs
from jaxvr.numerics import dot
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.recorders import describe
from jaxvr.stats import tails
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.outputs import Controlled
from jaxvr.stats.readout import Readout
from jaxvr.stats.result import Estimate
from jaxvr.stats.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced, trace, uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import notices, pointwise, roots
from jaxvr.transforms.discontinuities.influence import Trait
from jaxvr.transforms.discontinuities.sites import Sites
from jaxvr.types import Alpha, Arguments, Model, PyTree, StatisticFunction


class _Parametric(NamedTuple):
    function: Traced
    parameters: PyTree

    def rows(self, u: Array) -> Rows:
        return to_rows(self.function(self.parameters, u))


def _shaped_as_jacobian(slopes: PyTree, layout: OutputLayout) -> PyTree:
    """From the parameters' pytree, with the p outputs as a first axis, to the structure of ``jax.jacobian``'s."""
    leaves, parameter_tree = jax.tree.flatten(slopes)

    def of_output_leaf(*parts: Array) -> PyTree:
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(
            parameter_tree, [jnp.moveaxis(x, range(y.ndim - 1), range(1 - y.ndim, 0)) for x, y in pairs]
        )

    return jax.tree.map(of_output_leaf, *(layout.unflatten(jnp.moveaxis(x, 0, -1)) for x in leaves))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Slopes:
    """Records the pathwise derivative and a sample of the boundary terms, with the model's own controls."""

    model: _Parametric
    sites: Sites = dataclasses.field(metadata={"static": True})
    dim: int = dataclasses.field(metadata={"static": True})
    with_values: bool = dataclasses.field(metadata={"static": True})

    def rows(self, u: Array) -> Rows:
        plain = self.model.rows(u[: self.dim])
        layout = plain.layout
        parameters = self.model.parameters

        def values(parameters: PyTree) -> Array:
            model = self.model._replace(parameters=parameters)
            inputs = [*jax.tree.leaves(model), u[: self.dim]]
            z = self.sites.plain(inputs)[0] if self.sites.obstacles else model.rows(inputs[-1]).z
            return (z + pointwise.zeros(self.sites, model, u))[layout.q :]

        few = sum(x.size for x in jax.tree.leaves(parameters)) <= layout.p or Trait.MOVED in self.sites.looping
        forward = few and not jaxprs.contains_primitive(self.sites.closed, "custom_vjp_call")
        slopes = (jax.jacfwd if forward else jax.jacrev)(values)(parameters)
        record = (plain.values, slopes) if self.with_values else _shaped_as_jacobian(slopes, layout)
        if not layout.q:
            return to_rows(record)
        rows = to_rows(Controlled(record, plain.z[: layout.q].reshape(layout.controls or ()), 0))
        return rows._replace(subtracted=xp.concatenate([plain.subtracted[: layout.q], rows.subtracted[layout.q :]]))


@dataclasses.dataclass(frozen=True)
class _ChainRule:
    """The derivative of a statistic, from the means and their derivatives."""

    statistic: StatisticFunction
    layout: OutputLayout  # of the model's value

    def __call__(self, record: tuple[Array, PyTree]) -> PyTree:
        means, slopes = record

        def on_vector(flat: Array) -> Any:
            return to_rows(self.statistic(self.layout.unflatten(flat))).z

        outer = jax.jacfwd(on_vector)(means)
        chained = jax.tree.map(lambda x: dot(outer, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]), slopes)
        return _shaped_as_jacobian(chained, to_rows(self.statistic(self.layout.unflatten(means))).layout)


@dataclasses.dataclass(frozen=True)
class Derivative(Mean):
    """The mean of a derivative. Unlike other means it may well be a constant, or zero in some parameter.

    Attributes:
        root_error: the relative error to which boundary terms place their roots; 0 if there are none. It bounds the
            error from below where every point finds the same root.
    """

    root_error: float = 0.0

    def read(self, means: Readout) -> Readout:
        result = super().read(means)
        floor = self.root_error * xp.abs(result.mean)
        if self.statistic is None:
            # A derivative is often a step, of which all nets may by chance hold the same count.
            one_step = tails.least_error(means.evidence.moments, means.evidence.k, any_step=True)
            floor = xp.maximum(floor, xp.where(result.stderr == 0, one_step[means.layout.value_rows], 0))
        constant = result.raised(Diagnostic.NO_VARIATION)
        flags = {Diagnostic.NO_VARIATION: constant & (constant & (result.mean == 0)).all()}
        if self.root_error:
            for diagnostic in (Diagnostic.HEAVY_TAIL, Diagnostic.RARE_EVENT, Diagnostic.BEYOND_GRID):
                flags[diagnostic] = result.raised(diagnostic) & (result.stderr > floor)
        return dataclasses.replace(
            result.flag(flags),
            stderr=xp.hypot(result.stderr, floor),
            unseen=xp.zeros_like(result.mean),
            layout=dataclasses.replace(result.layout, places=means.layout.places),
        )


def _chosen(args: Arguments, argnums: int | tuple[int, ...]) -> tuple[int, ...]:
    several = isinstance(argnums, tuple | list)
    numbers = [checks.count("argnums", j, minimum=-(2**31)) for j in (argnums if several else [argnums])]  # type: ignore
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
    model: Model,
    *,
    n: float,
    args: Arguments,
    argnums: int | tuple[int, ...] = 0,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    alpha: Alpha = "regression",
    mesh: Mesh | None = None,
    progress: bool = False,
    statistic: StatisticFunction | None = None,
) -> Estimate:
    """Estimate the derivative of E[model(u, *args)] in ``args[argnums]``, with the boundary terms of discontinuities.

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
        if statistic is not None:
            statistic = _ChainRule(checks.function("statistic", statistic), describe(inner, uniforms_spec(dim))[0])
        estimand = Derivative(statistic, 8 * roots.tolerance() * bool(sites.sought))
        source = IndependentPoints(key, wide, n, sampler, mesh, copies, progress)
        slopes = source.measure(_Slopes(inner, sites, dim, estimand.joint), alpha=alpha, joint=estimand.joint)
        layout = dataclasses.replace(slopes.layout, places=notices.described(sites.obstacles, inner))
        slopes = dataclasses.replace(slopes, layout=layout).flag({Diagnostic.DISCONTINUITY: bool(sites.obstacles)})
        return answer(estimand, slopes)


def _with_parameters(chosen: tuple[int, ...], several: bool, model: Any, args: Any, parameters: Any, u: Array) -> Any:
    given = dict(zip(chosen, parameters if several else [parameters], strict=True))
    return model(u, *(given.get(j, x) for j, x in enumerate(args)))
