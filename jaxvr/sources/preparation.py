"""From a public call's arguments to the operands of a job."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.lanes.devices import Devices
from jaxvr.numerics import float_dtype
from jaxvr.sampling import addressing, samplers
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.samplers import Sampler
from jaxvr.sampling.sobol import Sobol
from jaxvr.sources.independent.groups import Rows
from jaxvr.sources.independent.plan import Operands, Plan, describe
from jaxvr.stats.layout import OutputLayout, alpha_mode, to_rows
from jaxvr.tracing.programs import Traced, trace, uniforms_spec

# These cannot change once they are made, so each is traced only once.
_BUILT_IN = (
    samplers.Independent, samplers.Antithetic, samplers.Reflections, samplers.Rotation, samplers.LatinHypercube, Sobol
)  # fmt: skip


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedModel:
    """A user's model, traced."""

    function: Traced

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        return to_rows(self.function(u), weights=True)


def trace_model(model: Any, args: Any, dim: int) -> Traced:
    return trace(lambda model, args, u: model(u, *args), model, args, uniforms_spec(dim))


def traced(name: str, model: Any, args: Any, dim: Any) -> tuple[Traced, int]:
    """A public call's model as a function of uniforms alone, and how many it takes."""
    model, args = checks.function(name, model), checks.arguments(args)
    if isinstance(model, checks.Simulator):
        model, args = model.given(*args), ()
    dim = checks.dimension(dim, model)
    return trace_model(model, args, dim), dim


def side_by_side(models: Sequence[Any], args: Any) -> list[tuple[Any, tuple[Any, ...]]]:
    """Each model with the arguments that it still needs. Simulators get theirs now, and common random numbers."""
    args, simulators = checks.arguments(args), [model for model in models if isinstance(model, checks.Simulator)]
    bound = iter(simulators[0].in_common([model.given(*args) for model in simulators]) if simulators else [])
    return [(next(bound), ()) if isinstance(model, checks.Simulator) else (model, args) for model in models]


def _trace_point(sampler: Sampler, dim: int, precision: Any) -> Traced:
    inputs = (
        jax.ShapeDtypeStruct((), np.int32),
        uniforms_spec(dim * addressing.traits_of(sampler).layers),
        uniforms_spec(dim),
    )
    with library_settings():
        return trace(lambda _, __, *inputs: addressing.point_of(sampler, dim, *inputs), None, (), *inputs, floats=False)


_built_in_point: Any = functools.lru_cache(maxsize=64)(_trace_point)


def source_for(key: Array, sampler: Sampler, dim: int, copies: int = 1) -> PointSource:
    k = addressing.group_size(sampler, dim)
    point = (_built_in_point if type(sampler) in _BUILT_IN else _trace_point)(sampler, dim, float_dtype())
    return PointSource(key, point, dim, k, addressing.traits_of(sampler).layers, copies)


def prepare(
    key: Array,
    model: Rows,
    dim: int,
    n: int,
    sampler: Sampler,
    alpha: Any = "regression",
    mesh: Any = None,
    copies: int = 1,
    joint: bool = False,
) -> tuple[Plan, Operands]:
    """The job of n evaluations of a model that reads ``copies`` points of ``dim`` uniforms."""
    (folds, fixed), (groups, k) = alpha_mode(alpha), addressing.random_groups_for(sampler, dim, n)
    with library_settings():
        layout, footprint = describe(model, uniforms_spec(dim * copies))
        fixed = None if fixed is None else layout.fixed_alpha(fixed)
    nets = addressing.traits_of(sampler).nets is not None
    plan = Plan(
        dim * copies,
        groups,
        k,
        nets,
        dataclasses.replace(layout, joint=joint),
        footprint,
        folds if layout.q else 1,
        Devices(mesh),
    )
    return plan, Operands(source_for(key, sampler, dim, copies), model, fixed)
