"""Choosing the back end for a job.

A plain call is decided at once. Under a transformation the job becomes one primitive, whose rules decide
as late as they can: a derivative, an export and any platform but the CPU get the portable loop.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr.arrays import own_rules
from jaxvr.engine import callback, portable
from jaxvr.engine.jobs import Job
from jaxvr.engine.portable import Portable
from jaxvr.engine.progress import Bar
from jaxvr.numerics import real
from jaxvr.stats.result import on_device
from jaxvr.tracing import shard_types
from jaxvr.tracing.programs import Traced
from jaxvr.tracing.transforms import at_top_level, batch_size

_choice = contextvars.ContextVar("backend", default="auto")
_REPAYING = 2**19  # uniforms; in a smaller run inside jit or vmap, the millisecond on the host is not won back
_PRODUCTS = 2500  # with more for each group, XLA's matrix product beats summing them in the lanes


@contextlib.contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end for the calls that are made or traced inside.

    ``"portable"`` is plain JAX. ``"native"`` is machine code on the CPU's threads, and raises
    ``NotImplementedError``, naming the cause, for what it cannot compile. ``"auto"``, the default, takes
    the native one where it can and where that pays. Derivatives and exports are always portable.
    """
    if name not in ("auto", "native", "portable"):
        raise ValueError(f'The back end must be "auto", "native" or "portable", got {name!r}.')
    token = _choice.set(name)
    try:
        yield
    finally:
        _choice.reset(token)


def _native(job: Job, operands: Any, choice: str, staged: bool) -> Any:
    """The native back end with the job compiled, or None."""
    small = staged and job.evaluations * job.dim < _REPAYING
    if choice == "portable" or (choice == "auto" and (small or job.products > _PRODUCTS)):
        return None
    try:
        from jaxvr.engine.compiled import Native

        if _sharded(jax.tree.leaves(operands)):
            raise NotImplementedError("arrays that are spread over devices, or are not on a CPU")
        return Native(job, operands)
    except (ImportError, NotImplementedError) as obstacle:
        if choice == "native":
            raise NotImplementedError(f"The native back end cannot compile {obstacle}.") from None
        return None


def _sharded(leaves: Any) -> bool:
    def elsewhere(x: Any) -> bool:
        if isinstance(x, jax.core.Tracer):
            return not jax.typeof(x).sharding.mesh.empty
        return hasattr(x, "devices") and [device.platform for device in x.devices()] != ["cpu"]

    return not jax.sharding.get_abstract_mesh().empty or any(map(elsewhere, leaves))


def run(job: Job, operands: Any, progress: bool = False) -> Any:
    """The job's result, as JAX arrays."""
    choice = _choice.get()
    with own_rules():
        if at_top_level():
            return _at_once(job, operands, choice, progress)
        if progress:
            warnings.warn("progress=True has no effect inside jit, vmap or grad.", stacklevel=4)
        if choice == "native":
            _native(job, operands, choice, True)
        leaves, tree = jax.tree.flatten(operands)
        if job.footprint.effects or job.team.mesh is not None or jax.sharding.get_abstract_mesh().manual_axes:
            return _in_place(job, operands)
        call = _Call(job, tree, choice, real())
        leaves = [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in leaves]
        structure = _results(call, tuple(shard_types.alike_example(jax.typeof(x)) for x in leaves))[1]
        return jax.tree.unflatten(structure, _job.bind(*leaves, call=call))


def _at_once(job: Job, operands: Any, choice: str, progress: bool) -> Any:
    native = _native(job, operands, choice, False)
    with contextlib.closing(Bar(job.evaluations)) if progress else contextlib.nullcontext() as bar:
        if native is None:
            return portable.execute(job, operands, bar)
        homes = [x.sharding for x in jax.tree.leaves(operands) if isinstance(x, jax.Array) and x.committed]
        return on_device(native.execute(operands, bar), homes[0] if homes else None)


def _in_place(job: Job, operands: Any) -> Any:
    """The portable loop, traced into the caller's program. Whether it will be differentiated is not known."""
    backend, axes = Portable(True, batch_size(operands)), shard_types.axes_of(operands)

    def entering(node: Any) -> Any:
        if isinstance(node, Traced) and node.program.varying:  # it sums its own gradients over the devices
            expected = node.program.jaxpr.in_avals
            bound = [
                shard_types.hidden(x, shard_types.axes_in(aval)) for x, aval in zip(node.bound, expected, strict=False)
            ]
            return Traced(bound, node.program)
        return jax.tree.map(lambda x: shard_types.hidden(x, axes), node)

    if axes:
        operands = jax.tree.map(entering, operands, is_leaf=lambda node: isinstance(node, Traced))
    return jax.tree.map(lambda x: shard_types.retyped(x, axes), portable.traced(job, backend, operands))


@dataclasses.dataclass(frozen=True)
class _Call:
    """The parameter of the primitive. ``batches`` has (size, which operands) for each ``vmap``, outermost first."""

    job: Job
    tree: Any
    choice: str
    precision: Any
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def portable(self, *leaves: Any, differentiated: bool = False, copies: int = 1) -> Any:
        backend = Portable(differentiated, copies * math.prod(size for size, _ in self.batches))

        def function(*leaves: Any) -> Any:
            return portable.traced(self.job, backend, jax.tree.unflatten(self.tree, leaves))

        for _, batched in reversed(self.batches):
            function = jax.vmap(function, [0 if flag else None for flag in batched])
        with jax.enable_x64(self.precision == np.float64):
            return function(*leaves)

    def native(self, types: Any) -> Callable[..., list[np.ndarray]] | None:
        """A function of NumPy operands that gives the results' leaves, if the native back end is to run."""
        depths = [sum(batched[j] for _, batched in self.batches) for j in range(len(types))]
        one = [jax.ShapeDtypeStruct(x.shape[depth:], x.dtype) for x, depth in zip(types, depths, strict=True)]
        with jax.enable_x64(self.precision == np.float64):
            native = _native(self.job, jax.tree.unflatten(self.tree, one), self.choice, True)

        def over(batches: Any, *leaves: Any) -> list[np.ndarray]:
            if not batches:
                with jax.enable_x64(self.precision == np.float64):
                    return jax.tree.leaves(native.execute(jax.tree.unflatten(self.tree, leaves)))
            (size, batched), *rest = batches
            members = ([x[j] if flag else x for x, flag in zip(leaves, batched, strict=True)] for j in range(size))
            return [np.stack(each) for each in zip(*(over(rest, *member) for member in members), strict=True)]

        return functools.partial(over, self.batches) if native and all(size for size, _ in self.batches) else None


@functools.lru_cache(maxsize=256)
def _results(call: _Call, types: tuple[Any, ...]) -> tuple[list[Any], Any]:
    return jax.tree.flatten(jax.eval_shape(call.portable, *types))


def _abstract(*avals: Any, call: _Call) -> list[Any]:
    return [
        jax.core.ShapedArray(x.shape, x.dtype) for x in _results(call, tuple(map(shard_types.alike_example, avals)))[0]
    ]


def _flat(*leaves: Any, call: _Call, **options: Any) -> list[Any]:
    return [lax.convert_element_type(x, x.dtype) for x in jax.tree.leaves(call.portable(*leaves, **options))]


@functools.partial(jax.jit, static_argnames="call")
def _eagerly(*leaves: Any, call: _Call) -> list[Any]:
    return _flat(*leaves, call=call)


def _evaluate(*leaves: Any, call: _Call) -> list[Any]:
    with own_rules():
        function = None if _sharded(leaves) else call.native(leaves)
        return _eagerly(*leaves, call=call) if function is None else jax.device_put(function(*leaves))


def _lower_for_cpu(context: Any, *operands: Any, call: _Call) -> Any:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", 1) == 1 and not module.lowering_parameters.for_export
    function = call.native(context.avals_in) if alone else None
    if function is None:
        return mlir.lower_fun(_flat)(context, *operands, call=call)
    return mlir.lower_fun(functools.partial(callback.through_host, function, context.avals_out))(context, *operands)


def _differentiate(primals: Any, tangents: Any, *, call: _Call) -> Any:
    moving = [j for j, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    copies = batch_size(primals)

    def function(*varied: Any) -> list[Any]:
        given = dict(zip(moving, varied, strict=True))
        return _flat(*(given.get(j, x) for j, x in enumerate(primals)), call=call, differentiated=True, copies=copies)

    with own_rules():
        return jax.jvp(function, [primals[j] for j in moving], [tangents[j] for j in moving])


def _batch(leaves: Any, axes: Any, *, call: _Call) -> Any:
    leaves = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(leaves, axes, strict=True)]
    size = next(len(x) for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    call = dataclasses.replace(call, batches=((size, tuple(axis is not None for axis in axes)), *call.batches))
    lead = next(jax.typeof(x).sharding for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    if jax.sharding.AxisType.Explicit in lead.mesh.axis_types:
        # JAX cannot batch our constants along an explicit axis of a mesh, so the compiler is left to place them.
        with jax.sharding.use_abstract_mesh(lead.mesh):
            whole = functools.partial(_eagerly, call=call)
            results = jax.sharding.auto_axes(whole, out_sharding=jax.P(lead.spec[0]))(*leaves)
    else:
        results = _job.bind(*leaves, call=call)
    return results, [0] * len(results)


_job = Primitive("jaxvr_job")
_job.multiple_results = True
_job.def_impl(_evaluate)
_job.def_abstract_eval(_abstract)
mlir.register_lowering(_job, mlir.lower_fun(_flat))
mlir.register_lowering(_job, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_job] = _differentiate
batching.primitive_batchers[_job] = _batch
