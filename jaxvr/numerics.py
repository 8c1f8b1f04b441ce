"""Floating-point and layout helpers that every layer uses."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def real() -> Any:
    """The working precision: float32, or float64 under x64."""
    return jax.dtypes.canonicalize_dtype(jnp.float64)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def dot(a: Any, b: Any) -> Array:
    """A matrix product at full precision; accelerators default to fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def root(x: Array) -> Array:
    """√max(x, 0), with a zero gradient at 0. NaN stays NaN."""
    flat = x <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))


def ratio(a: Any, b: Any) -> Array:
    """a / b, and 0 with a finite gradient where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def compensated_add(total: T, lost: T, term: T) -> tuple[T, T]:
    """Kahan's summation on pytrees: ``lost`` is what rounding has kept out of ``total`` so far."""
    term = jax.tree.map(jnp.add, term, lost)
    after = jax.tree.map(jnp.add, total, term)
    return after, jax.tree.map(lambda t, a, b: t - (a - b), term, after, total)


def select(condition: Array, a: T, b: T) -> T:
    """``where`` on pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _platform() -> str:
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device or jax.default_backend())


def on_cpu() -> bool:
    """Whether computations go to the CPU by default. It chooses sizes and layouts, never results."""
    return _platform() == "cpu"


def stored(compute: Callable[[], T], threaded: bool = False) -> T:
    """``compute()``, kept in memory rather than fused into what reads it.

    XLA's CPU backend repeats a fused producer for every slice that reads it and stops vectorising,
    which costs 5 to 20 times. It drops optimisation barriers before fusing, but never fuses across
    a conditional.

    It also underrates a loop made of conditionals, and compiles it as one kernel on one thread.
    ``threaded`` prevents that with a tiny sort, which such a kernel cannot hold.
    """
    if not on_cpu():
        return compute()
    traced, shape = jax.make_jaxpr(compute, return_shape=True)()
    always = (
        lax.sort(lax.optimization_barrier(jnp.ones(2, jnp.int32)))[0] > 0
        if threaded
        else lax.optimization_barrier(True)
    )
    leaves = lax.cond(
        always,
        lambda: jax.core.eval_jaxpr(traced.jaxpr, traced.consts),
        lambda: [jnp.zeros(aval.shape, aval.dtype) for aval in traced.out_avals],
    )
    return jax.tree.unflatten(jax.tree.structure(shape), leaves)


def fold(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Reduce over the first axis by adding whole rows, 16 to a pass.

    XLA's own reduction over a leading axis is up to 20 times slower on a CPU.
    """
    if len(rows) <= 2:
        return functools.reduce(combine, list(rows))
    if len(rows) < 32:
        return stored(lambda: functools.reduce(combine, list(rows)))
    length = len(rows) // 16
    parts = stored(lambda: functools.reduce(combine, [rows[j * length : (j + 1) * length] for j in range(16)]))
    rest = [] if 16 * length == len(rows) else [fold(combine, rows[16 * length :])]
    return functools.reduce(combine, [fold(combine, parts), *rest])


def power_of_two(size: Array) -> Array:
    """A scale near ``size`` that divides without rounding, and whose reciprocal is a normal number."""
    info = jnp.finfo(size.dtype)
    word = lax.bitcast_convert_type(jnp.clip(size, 4 * info.tiny, 0.125 / info.tiny), f"uint{info.bits}")
    return lax.bitcast_convert_type(word >> info.nmant << info.nmant, size.dtype)
