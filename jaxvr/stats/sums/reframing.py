"""Moments in another frame: those of several runs together, and those of linear combinations of the rows."""

import jax
import numpy as np

from jaxvr.arrays import map_stacked, tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype, power_of_two, safe_divide, safe_sqrt
from jaxvr.stats.sums.frame import Frame
from jaxvr.stats.sums.moments import Moments, Sums, central, higher_central, packed, transformed
from jaxvr.types import NDArray


def merge(stack: Moments) -> Moments:
    """The moments of all the columns behind a stack of moments, in the frame of the largest."""
    sizes = stack.sums.size.sum(1)
    largest = jax.tree.map(lambda x: x[xp.argmax(sizes)], stack)
    peak = xp.where(sizes[:, None] > 0, stack.peak + abs(stack.frame.shift - largest.frame.shift), 0).max(0)
    frame = largest.frame.rescaled_for(peak, largest.peak)
    tables = map_stacked(lambda moments: _table_in(frame, moments), stack)
    table = xp.where(sizes[:, None, None, None] > 0, tables, 0).sum(0)
    return Moments(frame, table, xp.zeros_like(table), peak)


def _table_in(frame: Frame, moments: Moments) -> NDArray:
    """The moments' table in another frame, whose w is factor·w + mixing·w[:q] + offset of the old one's."""
    old = moments.frame
    q = frame.q
    # A constant row has a scale that means nothing, and whose ratio might overflow.
    factor = xp.where(moments.peak == 0, xp.minimum(old.scale / frame.scale, 1), old.scale / frame.scale)
    mixing = factor[:, None] * old.unmix
    mixing = mixing + dot(frame.mix, mixing[:q] + xp.diag(factor[:q]))
    offset = (old.shift - frame.shift) / frame.scale
    offset = offset + dot(frame.mix, offset[:q])

    def of_fold(sums: Sums) -> NDArray:
        size, mean, cross, square = transformed(central(sums), factor, mixing)
        m = mean + offset
        first = size * m
        # Two frames leave nearly the same residuals, so the higher powers are carried over as they are.
        third, fourth = higher_central(sums)
        third = third * factor**3
        fourth = fourth * factor**4
        about_zero = Sums(
            cross=cross + first[:, None] * m[:q],
            size=size,
            first=first,
            square=square + first * m,
            third=tree_stop_gradient(third + m * (3 * square + m * first)),
            fourth=tree_stop_gradient(fourth + m * (4 * third + m * (6 * square + m * first))),
            within=sums.within * factor**2,
            tails=sums.tails * factor**4,
        )
        return packed(about_zero)

    return map_stacked(of_fold, moments.sums)


def multiplied(moments: Moments, factors: NDArray) -> Moments:
    """The moments of the rows times these positive factors. Only the frame changes."""
    frame = moments.frame
    frame = frame._replace(shift=frame.shift * factors, scale=frame.scale * factors, taken=frame.taken * factors)
    return moments._replace(frame=frame, peak=moments.peak * factors)


def projected(joint: Moments, q: int, slopes: NDArray, units: NDArray | float = 1.0) -> Moments:
    """From moments that have the products of all rows: those of the first q, and of ``slopes`` times the others.

    The slopes are per ``units`` of each of those rows, so that they can be represented whatever the rows' sizes.

    Means, variances and products are exact. The higher powers take the frame's rows for independent. A frame from few
    columns may have left them correlated, so the powers shrink as far as the rows cancel.
    """
    old = joint.frame
    identity = np.eye(old.q, dtype=float_dtype())
    on_x = slopes * (old.scale[q:] / units)
    scale = tree_stop_gradient(power_of_two(xp.abs(on_x).max(1)))
    on_x = on_x / scale[:, None]
    on_w = dot(on_x, (identity + old.unmix)[q:])
    on_controls = on_w[:, :q]
    on_values = on_w[:, q:]

    shift = dot(slopes, old.shift[q:] / units)
    # Whatever cancels between the terms of the shift leaves its rounding behind.
    cancelled = dot(xp.abs(slopes), (old.taken[q:] + xp.abs(old.shift[q:])) / units) - xp.abs(shift)
    of_controls = Frame(old.shift[:q], old.scale[:q], old.mix[:q, :q], old.unmix[:q, :q], old.taken[:q])
    of_new_rows = Frame(
        shift=shift,
        scale=scale,
        mix=-dot(on_controls, (identity + old.mix)[:q, :q]),
        unmix=on_controls,
        taken=tree_stop_gradient(cancelled),
    )
    frame = Frame(*(xp.concatenate(both) for both in zip(of_controls, of_new_rows, strict=True)))

    def of_fold(sums: Sums) -> NDArray:
        square = (dot(on_values, sums.cross[q:, q:]) * on_values).sum(1)
        uncancelled = safe_sqrt(xp.minimum(safe_divide(square, dot(on_values**2, sums.square[q:])), 1))
        shrunk = tree_stop_gradient(on_values * uncancelled[:, None])
        between_rows = 3 * safe_divide(square**2 - dot(shrunk**4, sums.square[q:] ** 2), sums.size)
        new_rows = Sums(
            cross=dot(on_values, sums.cross[q:, :q]),
            size=sums.size,
            first=dot(on_values, sums.first[q:]),
            square=square,
            third=dot(shrunk**3, sums.third[q:]),
            fourth=dot(shrunk**4, sums.fourth[q:]) + between_rows,
            within=dot(on_x**2, sums.within[q:]),
            tails=dot(on_x**4, sums.tails[q:]),
        )
        controls = Sums(sums.cross[:q, :q], sums.size, *(by_row[:q] for by_row in sums[2:]))
        return xp.concatenate([packed(controls), packed(new_rows)])

    table = map_stacked(of_fold, joint.sums)
    peak = xp.concatenate([joint.peak[:q], dot(xp.abs(slopes), joint.peak[q:] / units)])
    return Moments(frame, table, 0 * table, tree_stop_gradient(peak))
