"""The mean and the spread of many series at once, each taken in a stretch at a time.

A series is the members of one large group, or the steps of one replication.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvr.numerics import ceil_div, compensated_add, fold, on_cpu, power_of_two, ratio, real, root, stored


class Running(NamedTuple):
    """With d = z − shift, the sums of d, of (d/scale)² and, if asked for, of (d/scale)⁴."""

    size: Array
    shift: Array
    scale: Array
    sums: tuple[Array, ...]
    lost: tuple[Array, ...]


def empty(shape: tuple[int, ...], fourth: bool = False) -> Running:
    zeros = jnp.zeros(shape, real())
    sums = (zeros,) * (3 if fourth else 2)
    return Running(jnp.int32(0), zeros, zeros, sums, sums)


def add(running: Running, z: Array, axis: int, length: Any = None) -> Running:
    """Take in the first ``length`` entries along ``axis`` of z."""
    length = z.shape[axis] if length is None else length

    # Measuring from one member keeps a large offset out of the sums.
    shift = lax.stop_gradient(jnp.where(running.size == 0, lax.index_in_dim(z, 0, axis, False), running.shift))

    def over(combine: Any, term: Callable[[Array], Array]) -> Array:
        """Reduce term(d), which must be 0 at 0, over the live entries."""
        total = z.shape[axis]

        def part(start: int, size: int, skipped: int) -> Array:
            x = lax.slice_in_dim(z, start, start + size, axis=axis) - jnp.expand_dims(shift, axis)
            index = lax.broadcasted_iota(jnp.int32, x.shape, axis)
            return term(jnp.where((index >= skipped) & (index < length - start), x, 0))

        if not on_cpu() or axis == z.ndim - 1:
            x = part(0, total, 0)
            return x.sum(axis) if combine is lax.add else x.max(axis)
        # The first pass reads z itself, in up to 16 slices; the last is moved back to fit, and masked.
        size = ceil_div(total, 16)
        starts = [(min(start, total - size), start) for start in range(0, total, size)]
        parts = stored(lambda: functools.reduce(combine, [part(a, size, b - a) for a, b in starts]))
        return fold(combine, jnp.moveaxis(parts, axis, 0))

    scale = jnp.maximum(running.scale, power_of_two(over(lax.max, lambda d: abs(lax.stop_gradient(d)))))
    scale = lax.stop_gradient(scale)
    powers, inverse = (2, 4)[: len(running.sums) - 1], jnp.expand_dims(1 / scale, axis)
    scaled: list[Any] = [functools.partial(lambda power, d: (d * inverse) ** power, power) for power in powers]
    terms = (over(lax.add, lambda d: d), *(over(lax.add, term) for term in scaled))
    shrink: Any = (1, *((running.scale / scale) ** power for power in powers))
    sums, lost = (tuple(map(jnp.multiply, old, shrink)) for old in (running.sums, running.lost))
    return Running(running.size + length, shift, scale, *compensated_add(sums, lost, terms))


def read(running: Running) -> tuple[Array, Array]:
    """Each series' mean, and its root mean square about the mean."""
    mean, square = (x / jnp.maximum(running.size, 1) for x in running.sums[:2])
    return running.shift + mean, running.scale * root(square - (mean / running.scale) ** 2)


def mean_and_spread(z: Array, axis: int) -> tuple[Array, Array]:
    """``read`` for series that are all in hand."""
    return read(add(empty(z.shape[:axis] + z.shape[axis + 1 :]), z, axis))


def effective_events(running: Running) -> Array:
    """About how many entries carry each series' variance: for a rare event, its count."""
    first, square, fourth = running.sums
    central = square - (first / running.scale) ** 2 / jnp.maximum(running.size, 1)
    return lax.stop_gradient(ratio(central * square, fourth))
