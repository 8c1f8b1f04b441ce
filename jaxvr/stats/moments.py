"""Sums of squares and products that survive float32, and merge.

Data come as columns z = (controls − their means, values): q + p rows, one column for each group.
The first block fixes a *frame*, a linear map under which the rows are centred, near 1 in size and
uncorrelated with the controls. Sums are taken in the frame, so a large offset, a nearly collinear
control or a gain of 10⁸ cancels point by point, and not between two large sums. Any frame gives the
same statistics in exact arithmetic, so no gradient goes through it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr.numerics import compensated_add, dot, power_of_two, ratio, real, root

ENOUGH_EVENTS = 30  # a variance is trusted once its ``effective_events`` reach this
NOISE_MARGIN = 4.0  # a control counts only if it varies this many times more than its rounding


class Frame(NamedTuple):
    """x = (z − shift)/scale, w = x + mix·x[:q], and back x = w + unmix·w[:q]."""

    shift: Array
    scale: Array
    mix: Array
    unmix: Array
    taken: Array  # the size of the mean already taken from each row, whose rounding the row inherits


class Sums(NamedTuple):
    """Sums over columns, in a frame. ``within`` sums the variance of x inside each group."""

    size: Array
    first: Array
    cross: Array
    square: Array
    within: Array
    fourth: Array | None


class Central(NamedTuple):
    """The mean of w, and the sums of products about it: with the controls, and of each row alone."""

    size: Array
    mean: Array
    cross: Array
    square: Array


class Moments(NamedTuple):
    """``table`` holds the sums for each fold (two for cross-fitting, or else one) and each row.

    They share one array because every array costs a kernel to compile and to launch in each block.
    """

    frame: Frame
    table: Array
    lost: Array

    @property
    def sums(self) -> Sums:
        q = self.frame.mix.shape[-1]
        size, first, square, within, *fourth = (self.table[..., j] for j in range(q, self.table.shape[-1]))
        return Sums(size[..., 0], first, self.table[..., :q], square, within, fourth[0] if fourth else None)

    @property
    def folds(self) -> int:
        return self.table.shape[-3]

    def without_fourth(self) -> "Moments":
        width = self.frame.mix.shape[-1] + 4
        return Moments(self.frame, self.table[..., :width], self.lost[..., :width])


def _packed(sums: Sums) -> Array:
    columns = [jnp.broadcast_to(sums.size, sums.first.shape), sums.first, sums.square, sums.within, sums.fourth]
    return jnp.concatenate([sums.cross, *(column[:, None] for column in columns if column is not None)], 1)


def empty(rows: int, q: int, folds: int = 1, fourth: bool = False) -> Moments:
    row, mix, table = (jnp.zeros(shape, real()) for shape in (rows, (rows, q), (folds, rows, q + 4 + fourth)))
    return Moments(Frame(row, row, mix, mix, row), table, table)


def _fit_frame(z: Array, spread: Array, columns: Any, taken: Array, q: int) -> Frame:
    live = jnp.arange(z.shape[1]) < columns
    size = jnp.maximum(columns, 1).astype(z.dtype)
    # Measuring from one member leaves a constant row exactly zero.
    shift = z[:, 0] + (jnp.where(live, z - z[:, :1], 0) / size).sum(1)
    x = jnp.where(live, z - shift[:, None], 0)
    widest = jnp.maximum(abs(x), abs(spread)).max(1)
    scale = power_of_two(jnp.where(widest > 0, widest, jnp.where(shift == 0, 1, abs(shift))))
    table = jnp.zeros((len(z), q), z.dtype)
    if q == 0:
        return Frame(shift, scale, table, table, taken)
    noise = (jnp.finfo(z.dtype).eps * ((abs(shift) + taken) / scale + 1))[:q]

    def project_out(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, mix, unmix = state
        recipe = mix[j] + (jnp.arange(q) == j)
        energy = (w[j] ** 2).sum()
        # A slope from rounding noise, or from a few columns, could be wild on later blocks.
        sound = energy > size * NOISE_MARGIN**2 * ((recipe * noise) ** 2).sum()
        sound &= (2 * j + 2 <= size) & (energy**2 >= jnp.minimum(4, size / 4) * (w[j] ** 4).sum())
        slope = jnp.where(sound & (jnp.arange(len(w)) > j), ratio(dot(w, w[j]), energy), 0)
        return w - slope[:, None] * w[j], mix - slope[:, None] * recipe, unmix.at[:, j].set(slope)

    _, mix, unmix = lax.fori_loop(0, q, project_out, (x / scale[:, None], table, table))
    return Frame(shift, scale, mix, unmix, taken)


def add(
    moments: Moments, z: Array, *, first: Any = True, columns: Any = None, spread: Any = None, taken: Any = None
) -> Moments:
    """Take in the first ``columns`` columns of z, shape (q + p, width). They go to the folds in turn.

    ``first`` says that nothing was added before. ``spread`` is each group's standard deviation, up
    to sign.
    """
    folds, q = moments.folds, moments.frame.mix.shape[1]
    with_fourth = moments.table.shape[-1] > q + 4
    columns = z.shape[1] if columns is None else columns
    taken = jnp.zeros(len(z), z.dtype) if taken is None else taken

    def framed(shift: Any, scale: Any, z: Array, spread: Any) -> tuple[Array, Any]:
        live = jnp.arange(z.shape[1]) < columns
        shrink = 1 / scale[:, None]
        x = jnp.where(live, (z - shift[:, None]) * shrink, 0)
        return x, None if spread is None else jnp.where(live, spread * shrink, 0)

    def summed(frame: Frame, x: Array, spread: Any) -> tuple[Frame, Array]:
        w = x + _times(frame.mix, x[:q]) if q else x

        def fold(f: int) -> Array:
            mine = jnp.arange(w.shape[1]) % folds == f
            v, s = (w, spread) if folds == 1 else jax.tree.map(lambda a: a * mine, (w, spread))
            size = jnp.asarray((columns + folds - 1 - f) // folds, z.dtype)
            within = jnp.zeros_like(frame.shift) if s is None else (s * s).sum(1)
            fourth = ((v * v) ** 2).sum(1) if with_fourth else None
            return _packed(Sums(size, v.sum(1), _products(v, q), (v * v).sum(1), within, fourth))

        return frame, jnp.stack([fold(f) for f in range(folds)])

    def opening(z: Array, spread: Any) -> tuple[Frame, Array]:
        fixed, wide, known = lax.stop_gradient((z, jnp.zeros_like(z) if spread is None else spread, taken))
        frame = _fit_frame(fixed, wide, columns, known, q)
        return summed(frame, *framed(frame.shift, frame.scale, z, spread))

    # The first block passes through the identity frame. The branches then take only arrays that have
    # to be in memory anyway, and the shift and the mask fuse into the model.
    old = lax.stop_gradient(moments.frame)
    block = framed(jnp.where(first, 0, old.shift), jnp.where(first, 1, old.scale), z, spread)
    frame, terms = opening(*block) if first is True else lax.cond(first, opening, lambda *x: summed(old, *x), *block)
    return Moments(frame, *compensated_add(moments.table, moments.lost, terms))


def _times(table: Array, rows: Array) -> Array:
    """table·rows. Written out for a few rows, it fuses with its neighbours."""
    if len(rows) > 4:
        return dot(table, rows)
    return sum((table[:, j, None] * rows[j] for j in range(1, len(rows))), table[:, :1] * rows[0])


def _products(w: Array, q: int) -> Array:
    """w·w[:q]ᵀ. XLA transposes a lone row in memory, so one control goes without the matrix product."""
    if q == 1:
        return (w * w[0]).sum(1, keepdims=True)
    return lax.dot_general(w, w[:q], (((1,), (1,)), ((), ())), precision=lax.Precision.HIGHEST)


def central(sums: Sums) -> Central:
    """Centre the sums of one fold."""
    mean = ratio(sums.first, sums.size)
    q = sums.cross.shape[1]
    return Central(sums.size, mean, sums.cross - mean[:, None] * sums.first[:q], sums.square - mean * sums.first)


def pooled(moments: Moments) -> Sums:
    """The sums of all folds together."""
    return jax.tree.map(lambda x: x.sum(0), moments.sums)


def mixed(stats: Central, keep: Any, table: Array) -> Central:
    """The statistics of keep·w + table·w[:q], where ``keep`` scales each row."""
    q = table.shape[1]
    if q == 0:
        return Central(stats.size, keep * stats.mean, stats.cross, keep**2 * stats.square)
    keep = jnp.broadcast_to(keep, stats.mean.shape)
    with_old = keep[:, None] * stats.cross + dot(table, stats.cross[:q])
    return Central(
        stats.size,
        keep * stats.mean + dot(table, stats.mean[:q]),
        with_old * keep[:q] + dot(with_old, table[:q].T),
        keep**2 * stats.square + (table * (with_old + keep[:, None] * stats.cross)).sum(1),
    )


def column_means(moments: Moments) -> tuple[Array, Array, Array]:
    """Without controls: each row's mean, its standard error, and the spread of one member about it."""
    sums, frame = pooled(moments), moments.frame
    size, mean, _, square = central(sums)
    error = root(square / (size * jnp.maximum(size - 1, 1)))
    return (frame.shift + frame.scale * mean, frame.scale * error, frame.scale * root((square + sums.within) / size))


def effective_events(moments: Moments) -> Array:
    """(Σw²)²/Σw⁴ for each row: how many columns carry its variance. For a rare event, its count."""
    sums = pooled(moments)
    return ratio(sums.square**2, sums.fourth)


def _reframed(moments: Moments, frame: Frame) -> Array:
    old, q = moments.frame, frame.mix.shape[1]
    keep = old.scale / frame.scale
    table = keep[:, None] * old.unmix
    table = table + dot(frame.mix, table[:q] + jnp.diag(keep[:q]))
    offset = (old.shift - frame.shift) / frame.scale
    offset = offset + dot(frame.mix, offset[:q])

    def fold(sums: Sums) -> Array:
        size, mean, cross, square = mixed(central(sums), keep, table)
        mean = mean + offset
        first = size * mean
        # Fourth powers only screen for rare events, so rescaling them is close enough.
        fourth = None if sums.fourth is None else sums.fourth * keep**4
        cross = cross + first[:, None] * mean[:q]
        return _packed(Sums(size, first, cross, square + first * mean, sums.within * keep**2, fourth))

    return jax.vmap(fold)(moments.sums)


def merge(stack: Moments) -> Moments:
    """The moments of all the columns behind a stack of moments, in the frame of the largest."""
    largest = jnp.argmax(stack.sums.size.sum(1))
    frame = jax.tree.map(lambda x: x[largest], stack.frame)
    table = jax.vmap(_reframed, (0, None))(stack, frame).sum(0)
    return Moments(frame, table, jnp.zeros_like(table))
