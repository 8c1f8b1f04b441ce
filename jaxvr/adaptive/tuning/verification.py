"""The check that follows tuning: that the variance did not diverge, and that the mean did not move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr.adaptive.tuning.objective import FamilyMember
from jaxvr.stats.analysis import tails
from jaxvr.stats.analysis.regression import WRONG_MEAN_ROUNDINGS, WRONG_MEAN_SCORE
from jaxvr.stats.diagnostics import Diagnostic, Diagnostics
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced

_BEFORE, _AFTER, _CHANGE, _SLOPE = range(4)  # the blocks of rows that ``BeforeAndAfter`` records


class BeforeAndAfter(NamedTuple):
    """A recorder of the values before and after tuning, their difference, and the derivative along that move.

    For an unbiased family that is continuous in its parameters, the last two have mean zero.
    """

    family: Traced
    before: list[Array]
    after: list[Array]

    def rows(self, u: Array) -> Rows:
        def values(arrays: list[Array]) -> Array:
            return FamilyMember(self.family, arrays).rows(u).values

        old = values(self.before)
        move = jax.tree.map(jnp.subtract, self.after, self.before)
        new, slope = jax.jvp(values, (self.after,), (move,))
        return to_rows(jnp.stack([old, new, new - old, slope]))


def diagnose(readout: Readout, history: Array, all_finite: Array, weighted: bool) -> Diagnostics:
    """Judge a tuning by the readout of ``BeforeAndAfter``.

    Args:
        readout: from fresh points.
        history: the variance at each step.
        all_finite: whether every step's variance, gradient and move were finite.
        weighted: whether the family returns a ``Weighted``, whose pathwise derivative need not have mean zero.
    """
    mean = readout.mean.reshape(4, -1)
    stderr = readout.stderr.reshape(4, -1)
    rounding = WRONG_MEAN_ROUNDINGS * readout.rounding.reshape(4, -1).sum(0)
    is_nonzero = jnp.abs(mean) > WRONG_MEAN_SCORE * stderr + rounding

    # A rare event that the first parameters never reach would look like a mean that moved. So a row counts only if its
    # variance rests on enough points, or if it has no variance beyond rounding.
    well_sampled = tails.Tails.of(readout.evidence.moments).events.reshape(4, -1) >= tails.ENOUGH_EVENTS
    both_well_sampled = well_sampled[_BEFORE] & well_sampled[_AFTER]
    change_well_sampled = both_well_sampled | (well_sampled[_CHANGE] & (stderr[_BEFORE] > 0))
    mean_moves = (is_nonzero[_CHANGE] & (change_well_sampled | (stderr[_CHANGE] <= rounding / 4))).any()
    has_slope = (is_nonzero[_SLOPE] & (well_sampled[_SLOPE] | (stderr[_SLOPE] <= rounding))).any()

    last_tenth = history[-max(len(history) // 10, 1) :]
    variance_grew = well_sampled[_BEFORE].all() & (last_tenth.min() > 4 * history[0])
    errors = stderr[:_CHANGE]
    return {
        Diagnostic.TUNING_DIVERGED: variance_grew | ~jnp.isfinite(errors).all() | ~all_finite,
        Diagnostic.MEAN_MOVES: mean_moves,
        Diagnostic.MEAN_HAS_SLOPE: has_slope & ~mean_moves & (not weighted),
        Diagnostic.NO_VARIATION: (errors == 0).all(),
    }
