"""Tracing a public call's models and sampler, which every source of points starts with."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.numerics import float_dtype
from jaxvr.sampling import addressing, samplers
from jaxvr.sampling.addressing import PointSource
from jaxvr.sampling.samplers import Sampler
from jaxvr.sampling.sobol import Sobol
from jaxvr.stats.records.estimated_means import with_plain_means
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced, trace, uniforms_spec
from jaxvr.types import Arguments, Model, PyTree

_STEP_ADVICE = (
    "The model takes one argument more than (u, *args). If that is a parameter, pass it in `args`. If the model is a "
    "step (state, u) of a steady-state simulation, pass jaxvr.LongRun(step, init, steps=...) in its place."
)

# These cannot change once they are made, so each is traced only once.
_BUILT_IN = (
    samplers.Independent, samplers.Antithetic, samplers.Reflections, samplers.Rotation, samplers.LatinHypercube, Sobol
)  # fmt: skip


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedModel:
    """The recorder of a mean: it records a user's model's output as it is."""

    function: PyTree  # a ``Traced``, or a pytree that holds one

    def rows(self, u: Array) -> Rows:
        return to_rows(with_plain_means(self.function(u)), weights=True)


def trace_model(model: Model, args: Arguments, dim: int) -> Traced:
    """``model(u, *args)`` as a function of u."""
    with _noticing_steps(model, args):
        return trace(lambda model, args, u: model(u, *args), model, args, uniforms_spec(dim))


@contextlib.contextmanager
def _noticing_steps(model: Model, args: Arguments) -> Iterator[None]:
    """If what fails was given the step of a long run in place of a model, say so."""
    try:
        yield
    except TypeError as error:
        if _STEP_ADVICE not in str(error) and _lacks_one_argument(model, args):
            raise TypeError(f"{_STEP_ADVICE} ({error})") from error
        raise


def _lacks_one_argument(model: Model, args: Arguments) -> bool:
    if isinstance(model, checks.Simulator):
        return model.argnum == 1 and not args

    def accepts(count: int) -> bool:
        try:
            inspect.signature(model).bind(*range(count))
        except (TypeError, ValueError):
            return False
        return True

    return accepts(len(args) + 2) and not accepts(len(args) + 1)


def check_and_trace(name: str, model: Model, args: Arguments, dim: int | None) -> tuple[Traced, int]:
    """A public call's argument ``name`` as a function of uniforms alone, and how many it takes."""
    checks.function(name, model)
    args = checks.arguments(args)
    with _noticing_steps(model, args):
        if isinstance(model, checks.Simulator):
            model = model.given(*args)
            args = ()
        dim = checks.dimension(dim, model)
    return trace_model(model, args, dim), dim


def side_by_side(models: Sequence[Model], args: Arguments) -> list[tuple[Model, Arguments]]:
    """Each model with the arguments that it still needs. Simulators get theirs now, and common random numbers."""
    args = checks.arguments(args)
    simulators = [cast(checks.Simulator, model) for model in models if isinstance(model, checks.Simulator)]
    aligned = iter(simulators[0].in_common([model.given(*args) for model in simulators]) if simulators else [])
    return [(next(aligned), ()) if isinstance(model, checks.Simulator) else (model, args) for model in models]


def _trace_sampler(sampler: Sampler, dim: int, precision: np.dtype) -> Traced:
    """The sampler's ``point``. The working ``precision`` is an argument only so that the cache is keyed on it."""
    member = jax.ShapeDtypeStruct((), np.int32)
    shared = uniforms_spec(dim * addressing.traits_of(sampler).layers)

    def point(_model: None, _args: Arguments, *inputs: Array) -> Array:
        return addressing.point_of(sampler, dim, *inputs)

    with library_settings():
        return trace(point, None, (), member, shared, uniforms_spec(dim), floats=False)


_trace_built_in_sampler = functools.lru_cache(maxsize=64)(_trace_sampler)


def point_source(key: Array, sampler: Sampler, dim: int, copies: int = 1) -> PointSource:
    """The sampler's points for this key. Each is ``copies`` independent points of ``dim`` uniforms, end to end."""
    k = addressing.group_size(sampler, dim)
    if isinstance(sampler, _BUILT_IN) and type(sampler) in _BUILT_IN:
        point = _trace_built_in_sampler(sampler, dim, float_dtype())
    else:
        point = _trace_sampler(sampler, dim, float_dtype())
    return PointSource(key, point, dim, k, addressing.traits_of(sampler).layers, copies)
