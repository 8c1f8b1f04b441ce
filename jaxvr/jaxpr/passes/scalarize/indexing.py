"""Reads and updates at computed indices, on separate entries.

A read chooses among the entries that its index can reach. An update is a ``select`` on each of them. Indices out of
range do what they do in XLA: a window is moved back inside the array, or is filled or dropped as a whole.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.passes.scalarize.cost import MAX_ENTRIES
from jaxvr.jaxpr.passes.scalarize.entries import Entries, Index, is_known, tabulate

_MAX_SELECTS = 4 * MAX_ENTRIES

Update = Callable[[Operand, Operand], Operand]  # It gives the new entry from the old one and the update.

SCATTERS: dict[str, Update] = {
    "scatter": lambda old, new: new,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
    "scatter-min": lax.min,
    "scatter-max": lax.max,
}


class _WindowStart(NamedTuple):
    """Where a window starts along one axis. It fits in the array if this is between 0 and ``last``."""

    index: Operand
    last: int

    @classmethod
    def of(cls, index: Operand, last: int) -> "_WindowStart":
        # A narrow type might not hold ``last``.
        return cls(index.astype(np.int32) if index.dtype.itemsize < 4 else index, last)

    @property
    def choices(self) -> int:
        return 1 if is_known(self.index) else self.last + 1

    def clamped(self) -> "_WindowStart":
        if is_known(self.index) or self.last == 0:
            return self._replace(index=np.int32(0 if self.last == 0 else min(max(int(self.index), 0), self.last)))
        number = self.index.dtype.type
        return self._replace(index=lax.clamp(number(0), self.index, number(self.last)).astype(np.int32))

    def fits(self) -> Operand:
        return (self.index >= 0) & (self.index <= self.last)

    def possibilities(self) -> list[tuple[int, Operand]]:
        """Return each start at which the window fits, with the condition for being there."""
        if is_known(self.index):
            return [(int(self.index), np.True_)] if self.fits() else []
        return [(start, lax.eq(self.index, self.index.dtype.type(start))) for start in range(self.last + 1)]


def _all(conditions: Sequence[Operand]) -> Operand:
    if any(is_known(condition) and not condition for condition in conditions):
        return np.False_
    unknown = [condition for condition in conditions if not is_known(condition)]
    return functools.reduce(lax.bitwise_and, unknown) if unknown else np.True_


def _select(condition: Operand, if_true: Operand, if_false: Operand) -> Operand:
    if is_known(condition):
        return if_true if condition else if_false
    return lax.select(condition, if_true, if_false)


def _read(operand: Entries, starts: Sequence[_WindowStart], offsets: Index) -> Operand:
    """Return the entry at some offsets in a window whose starts are clamped."""
    if not starts:
        return operand[()]
    start, offset = starts[0], offsets[0]
    if is_known(start.index):
        return _read(operand[int(start.index) + offset, ...], starts[1:], offsets[1:])
    cases = [_read(operand[choice + offset, ...], starts[1:], offsets[1:]) for choice in range(start.choices)]
    return lax.select_n(start.index, *cases)


def _update_window(result: Entries, starts: Sequence[_WindowStart], window: Entries, update: Update) -> None:
    for placement in itertools.product(*(start.possibilities() for start in starts)):
        is_here = _all([condition for _, condition in placement])
        for offsets in np.ndindex(window.shape):
            index = tuple(start + offset for (start, _), offset in zip(placement, offsets, strict=True))
            result[index] = _select(is_here, update(result[index], window[offsets]), result[index])


def _starts_of(indices: Sequence[Operand], shape: Sequence[int], window: Sequence[int]) -> list[_WindowStart]:
    return [_WindowStart.of(index, size - width) for index, size, width in zip(indices, shape, window, strict=True)]


def _is_affordable(windows: Sequence[Sequence[_WindowStart]], window_size: int) -> bool:
    choices = sum(math.prod(start.choices for start in starts) for starts in windows)
    return choices * window_size <= _MAX_SELECTS


def dynamic_slice(eqn: JaxprEqn, operand: Entries, *indices: Entries) -> Entries | None:
    shape = eqn.params["slice_sizes"]
    starts = _starts_of([index[()] for index in indices], operand.shape, shape)
    if not _is_affordable([starts], math.prod(shape)):
        return None
    return tabulate(shape, functools.partial(_read, operand, [start.clamped() for start in starts]))


def dynamic_update_slice(eqn: JaxprEqn, operand: Entries, window: Entries, *indices: Entries) -> Entries | None:
    starts = _starts_of([index[()] for index in indices], operand.shape, window.shape)
    if not _is_affordable([starts], window.size):
        return None
    result = operand.copy()
    _update_window(result, [start.clamped() for start in starts], window, SCATTERS["scatter"])
    return result


def _indexed_windows(
    indices: Entries,
    indexed_axes: Sequence[int],
    batch_axes: dict[int, int],
    shape: Sequence[int],
    window: Sequence[int],
) -> dict[Index, list[_WindowStart]]:
    """Return the window for each index vector of a gather or a scatter.

    ``batch_axes`` maps an axis of the operand to the axis of ``indices`` that runs along with it.
    """
    windows = {}
    for position in np.ndindex(indices.shape[:-1]):
        by_axis = dict(zip(indexed_axes, indices[position], strict=True))
        by_axis |= {axis: np.int32(position[index_axis]) for axis, index_axis in batch_axes.items()}
        windows[position] = _starts_of([by_axis.get(axis, np.int32(0)) for axis in range(len(shape))], shape, window)
    return windows


def gather(eqn: JaxprEqn, operand: Entries, indices: Entries) -> Entries | None:
    numbers = eqn.params["dimension_numbers"]
    window = eqn.params["slice_sizes"]
    (result,) = jaxprs.out_avals(eqn)
    batch_axes = dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    windows = _indexed_windows(indices, numbers.start_index_map, batch_axes, operand.shape, window)
    if not _is_affordable(list(windows.values()), math.prod(window)):
        return None
    fills = eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    entries = np.empty((*indices.shape[:-1], *window), object)
    for position, starts in windows.items():
        clamped = [start.clamped() for start in starts]
        fits = _all([start.fits() for start in starts]) if fills else np.True_
        fill = np.asarray(eqn.params["fill_value"]).astype(result.dtype)[()] if fills else None
        for offsets in np.ndindex(*window):
            entries[(*position, *offsets)] = _select(fits, _read(operand, clamped, offsets), fill)
    window_shape = [result.shape[axis] for axis in numbers.offset_dims]
    entries = entries.reshape((*indices.shape[:-1], *window_shape))
    return np.moveaxis(entries, range(indices.ndim - 1, entries.ndim), numbers.offset_dims)


def scatter(eqn: JaxprEqn, operand: Entries, indices: Entries, updates: Entries) -> Entries | None:
    numbers = eqn.params["dimension_numbers"]
    batch_axes = dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))
    widths = (updates.shape[axis] for axis in numbers.update_window_dims)
    unit_axes = (*numbers.inserted_window_dims, *batch_axes)
    window = [1 if axis in unit_axes else next(widths) for axis in range(operand.ndim)]
    windows = _indexed_windows(indices, numbers.scatter_dims_to_operand_dims, batch_axes, operand.shape, window)
    update = SCATTERS[primitives.name_of(eqn)]
    # JAX adds booleans with "or", which ``lax.add`` does not.
    is_boolean_arithmetic = jaxprs.out_avals(eqn)[0].dtype == np.bool_ and update is not SCATTERS["scatter"]
    if is_boolean_arithmetic or not window or not _is_affordable(list(windows.values()), math.prod(window)):
        return None
    updates = np.moveaxis(updates, numbers.update_window_dims, range(indices.ndim - 1, updates.ndim))
    updates = updates.reshape((*indices.shape[:-1], *window))
    result = operand.copy()
    for position, starts in windows.items():
        if eqn.params["mode"] == lax.GatherScatterMode.CLIP:
            starts = [start.clamped() for start in starts]
        _update_window(result, starts, updates[position], update)
    return result


def pad(eqn: JaxprEqn, operand: Entries, padding: Entries) -> Entries:
    def entry_at(index: Index) -> Operand:
        source = []
        for place, size, (low, _, interior) in zip(index, operand.shape, eqn.params["padding_config"], strict=True):
            step, remainder = divmod(place - low, interior + 1)
            if remainder or not 0 <= step < size:
                return padding[()]
            source.append(step)
        return operand[tuple(source)]

    return tabulate(jaxprs.out_avals(eqn)[0].shape, entry_at)
