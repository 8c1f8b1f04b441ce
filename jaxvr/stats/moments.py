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

from jaxvr.numerics import compensated_add, dot, ratio, root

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
    """``sums`` and ``lost`` have a leading axis of folds: two for cross-fitting, or else one."""

    frame: Frame
    sums: Sums
    lost: Sums


def empty(rows: int, q: int, dtype: Any, folds: int = 1, fourth: bool = False) -> Moments:
    row, table = jnp.zeros(rows, dtype), jnp.zeros((rows, q), dtype)
    one = Sums(jnp.zeros((), dtype), row, table, row, row, row if fourth else None)
    sums = jax.tree.map(lambda x: jnp.broadcast_to(x, (folds, *x.shape)), one)
    return Moments(Frame(row, row + 1, table, table, row), sums, sums)


def _power_of_two(size: Array) -> Array:
    """A scale near ``size`` that divides without rounding, and whose reciprocal is a normal number."""
    info = jnp.finfo(size.dtype)
    size = jnp.clip(size, 4 * info.tiny, 0.125 / info.tiny)
    word = f"uint{info.bits}"
    return lax.bitcast_convert_type(lax.bitcast_convert_type(size, word) >> info.nmant << info.nmant, size.dtype)


def _fit_frame(z: Array, live: Array, spread: Array, taken: Array, q: int) -> Frame:
    size = jnp.maximum(live.sum(), 1).astype(z.dtype)
    # Measuring from one member leaves a constant row exactly zero.
    shift = z[:, 0] + (jnp.where(live, z - z[:, :1], 0) / size).sum(1)
    x = jnp.where(live, z - shift[:, None], 0)
    widest = jnp.where(live, jnp.maximum(abs(x), abs(spread)), 0).max(1)
    scale = _power_of_two(jnp.where(widest > 0, widest, jnp.where(shift == 0, 1, abs(shift))))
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
    moments: Moments, z: Array, *, first: Any = True, live: Any = None, spread: Any = None, taken: Any = None
) -> Moments:
    """Take in the columns of z, shape (q + p, columns).

    ``first`` says that nothing was added before, ``live`` masks padding at the end, and ``spread`` is
    each group's standard deviation, up to sign. Columns go to the folds in turn.
    """
    folds, _, q = moments.sums.cross.shape
    live = jnp.ones(z.shape[1], bool) if live is None else live
    taken = jnp.zeros(len(z), z.dtype) if taken is None else taken
    fixed = lax.stop_gradient((z, jnp.zeros_like(z) if spread is None else spread, taken))

    def fit() -> Frame:
        return _fit_frame(fixed[0], live, fixed[1], fixed[2], q)

    frame = fit() if first is True else lax.cond(first, fit, lambda: lax.stop_gradient(moments.frame))
    shrink = 1 / frame.scale[:, None]

    def fold(mask: Array) -> Sums:
        w = jnp.where(mask, (z - frame.shift[:, None]) * shrink, 0)
        w = w + dot(frame.mix, w[:q]) if q else w
        within = jnp.zeros_like(frame.shift)
        if spread is not None:
            within = (jnp.where(mask, spread * shrink, 0) ** 2).sum(1)
        fourth = None if moments.sums.fourth is None else (w**4).sum(1)
        return Sums(mask.sum(dtype=z.dtype), w.sum(1), dot(w, w[:q].T), (w * w).sum(1), within, fourth)

    masks = [live] if folds == 1 else [live & (jnp.arange(len(live)) % folds == f) for f in range(folds)]
    terms = jax.tree.map(lambda *parts: jnp.stack(parts), *map(fold, masks))
    return Moments(frame, *compensated_add(moments.sums, moments.lost, terms))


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


def mean_and_spread(moments: Moments) -> tuple[Array, Array]:
    """Each row's mean, and its root mean square about the mean."""
    frame = moments.frame
    plain = mixed(central(pooled(moments)), 1, frame.unmix)
    return frame.shift + frame.scale * plain.mean, frame.scale * root(ratio(plain.square, plain.size))


def effective_events(moments: Moments) -> Array:
    """(Σw²)²/Σw⁴ for each row: how many columns carry its variance. For a rare event, its count."""
    sums = pooled(moments)
    return ratio(sums.square**2, sums.fourth)


def _reframed(moments: Moments, frame: Frame) -> Sums:
    old, q = moments.frame, frame.mix.shape[1]
    keep = old.scale / frame.scale
    table = keep[:, None] * old.unmix
    table = table + dot(frame.mix, table[:q] + jnp.diag(keep[:q]))
    offset = (old.shift - frame.shift) / frame.scale
    offset = offset + dot(frame.mix, offset[:q])

    def fold(sums: Sums) -> Sums:
        size, mean, cross, square = mixed(central(sums), keep, table)
        mean = mean + offset
        first = size * mean
        # Fourth powers only screen for rare events, so rescaling them is close enough.
        fourth = None if sums.fourth is None else sums.fourth * keep**4
        cross = cross + first[:, None] * mean[:q]
        return Sums(size, first, cross, square + first * mean, sums.within * keep**2, fourth)

    return jax.vmap(fold)(moments.sums)


def merge(stack: Moments) -> Moments:
    """The moments of all the columns behind a stack of moments, in the frame of the largest."""
    largest = jnp.argmax(stack.sums.size.sum(1))
    frame = jax.tree.map(lambda x: x[largest], stack.frame)
    sums = jax.tree.map(lambda x: x.sum(0), jax.vmap(_reframed, (0, None))(stack, frame))
    return Moments(frame, sums, jax.tree.map(jnp.zeros_like, sums))
