"""The stopping rule of ``estimate_until``: a run that looks at its confidence interval now and then."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxvr.arrays import cond, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype, floor_power_of_two, safe_divide, tree_where
from jaxvr.sampling.counters import counter_distance, counter_of
from jaxvr.sources.execution.jobs import Run
from jaxvr.sources.independent.accumulation import Accumulated
from jaxvr.sources.independent.plan import Operands, Plan, PlanRun
from jaxvr.stats.analysis import tails
from jaxvr.stats.analysis.inference import marginal_moments, read_off
from jaxvr.stats.analysis.statistic import delta_method
from jaxvr.stats.diagnostics import Diagnostic, thin_variance
from jaxvr.stats.readout import Evidence, Readout
from jaxvr.stats.sums.count import Count
from jaxvr.tracing.programs import Traced
from jaxvr.types import Flag, NDArray

_FIRST_LOOK = 4096  # points or pairs. Nets share four times as many
_LEAST_GROUPS = 32  # at the first look
_GROWTH = 1.1  # of the run between two looks
_LONGEST_LEAP = 8  # the most that a run grows without a look, while the interval is far too wide
_FADING = 0.9  # of a remembered skewness, at each look


class Goal(NamedTuple):
    """A half-width within max(atol, rtol·|mean|) for each output: of the statistic if there is one."""

    atol: NDArray
    rtol: NDArray
    statistic: Traced | None


@dataclasses.dataclass(frozen=True)
class SequentialPlan(Plan):
    """A plan that is cut short once its interval at ``level`` meets the goal among its operands."""

    level: float

    def begin(self, operands: Operands, copies: int) -> Run:
        return _SequentialRun(self, operands, copies)


class _SequentialState(NamedTuple):
    accumulated: Accumulated
    last_look: NDArray | np.int32  # an index into the schedule
    next_look: NDArray | np.int32
    stopped: Flag
    skew: NDArray  # the largest of late, for each output


class _Verdict(NamedTuple):
    means: Readout  # with the stopping rule's diagnostics
    target: Readout  # of what the tolerance is for: the statistic, or the same means
    excess: NDArray  # the worst ratio of a standard error to its tolerance


class _SequentialRun:
    """See ``jobs.Run``. Its schedule of looks counts lanes: groups, or the members of a net."""

    regular = False

    def __init__(self, plan: SequentialPlan, operands: Operands, copies: int):
        if plan.nets:  # they are balanced only at powers of two
            lanes = plan.k
            unit = floor_power_of_two(4 * _FIRST_LOOK // plan.groups)
        else:
            lanes = plan.groups
            per_device = _FIRST_LOOK if plan.k <= 2 else floor_power_of_two(max(_FIRST_LOOK // plan.k, _LEAST_GROUPS))
            unit = per_device * plan.devices.size
        self.plan = plan
        self.goal: Goal = operands.goal
        self.inner = PlanRun(plan, plan.accumulation(copies, first_look=min(unit, lanes)), operands)

        looks = [lanes] if self.inner.steps == 1 else _schedule(lanes, unit, 2.0 if plan.nets else _GROWTH)
        self.steps = self.inner.steps + len(looks) - 1
        self.looks = np.array(looks, float_dtype())
        self.counters = counter_of(np.array(looks, np.uint64))
        groups = np.array([plan.groups] * len(looks) if plan.nets else looks, float)
        df = np.maximum(groups - plan.folds - plan.layout.q, 1)
        self.t_quantiles = special.stdtrit(df, (1 + plan.level) / 2).astype(float_dtype())

    def start(self) -> _SequentialState:
        no_skew = np.zeros(len(self.goal.atol), float_dtype())
        return _SequentialState(self.inner.start(), np.int32(0), np.int32(0), np.False_, no_skew)

    def going(self, state: _SequentialState) -> NDArray:
        return xp.logical_not(state.stopped) & self.inner.going(state.accumulated)

    def advance(self, state: _SequentialState, later: bool = False) -> _SequentialState:
        high, low = (xp.take(word, state.next_look) for word in self.counters)
        # A member of a vmap that has stopped still comes here, and is to do no more.
        goal = tree_where(state.stopped, state.accumulated.done, (high, low))
        state = state._replace(accumulated=self.inner.advance(state.accumulated, later, goal))
        arrived = counter_distance(state.accumulated.done, goal, 1) == 0
        return cond(arrived, lambda: self._look(state), lambda: state)

    def fraction(self, state: _SequentialState) -> NDArray:
        return self.inner.fraction(state.accumulated)

    def finish(self, state: _SequentialState, restore: bool) -> Readout:
        return self._judge(state, restore).means

    def _look(self, state: _SequentialState) -> _SequentialState:
        """Decide whether to stop, and if not, when to look again."""
        state = state._replace(last_look=state.next_look)
        _, target, excess = self._judge(tree_stop_gradient(state), False)
        raised = {diagnostic: flags.any() for diagnostic, flags in target.diagnostics.items()}
        # More points cure neither NaN nor, once the interval is narrow, a wrong mean.
        curable = [flag for diagnostic, flag in raised.items() if diagnostic != Diagnostic.WRONG_MEAN]
        met = ~xp.stack(curable).any() & (state.last_look >= int(self.plan.nets))  # nets need one earlier look

        # The variance tells how much longer the run must be, unless it rests on a few rare events.
        rare = raised[Diagnostic.TOO_FEW_EVENTS] | raised[Diagnostic.RARE_EVENT]
        leap = 1 if self.plan.nets else xp.where(rare, 1, xp.minimum(excess**2, _LONGEST_LEAP))
        indices = np.arange(len(self.looks), dtype=np.int32)
        far_enough = (indices > state.last_look) & (self.looks >= leap * xp.take(self.looks, state.last_look))
        return state._replace(
            stopped=met | raised[Diagnostic.NOT_FINITE],
            next_look=xp.where(far_enough, indices, indices[-1]).min(),
            skew=(_FADING * self.plan.nets * target.skew).astype(float_dtype()),
        )

    def _judge(self, state: _SequentialState, restore: bool) -> _Verdict:
        atol, rtol, statistic = self.goal
        means = read_off(self._evidence(state.accumulated, restore), self.plan.layout)
        target = means if statistic is None else delta_method(means, statistic)
        # Skewed nets look narrow and even just when they have missed their tail, which is when the run would stop.
        # So the skewness of earlier looks still counts.
        skew = xp.where(xp.abs(target.skew) > xp.abs(state.skew), target.skew, state.skew)
        t = tails.widened(xp.take(self.t_quantiles, state.last_look), abs(skew))
        half_width = xp.hypot(t * target.stderr, target.rounding)
        allowed = xp.maximum(atol, rtol * xp.abs(target.mean))
        flags = {
            Diagnostic.TOLERANCE_NOT_MET: (half_width > allowed) | xp.isnan(atol + rtol),
            Diagnostic.TOO_FEW_EVENTS: self._has_too_few_events(means),
        }
        target = dataclasses.replace(target, skew=skew).flag(flags)
        excess = safe_divide(target.stderr, allowed).max()
        return _Verdict(target if statistic is None else means.flag(flags), target, excess)

    def _has_too_few_events(self, means: Readout) -> NDArray:
        """For each mean, whether its variance rests on too little to stop on, though no other diagnostic says so."""
        evidence = means.evidence
        events = tails.Tails.of(marginal_moments(evidence.moments, means.layout), evidence.k).events
        exact = means.stderr * xp.sqrt(evidence.moments.sums.size.sum()) <= means.rounding
        # Nets can agree exactly by chance, so for them that proves nothing. A statistic may well have constant parts.
        constant = exact & (self.goal.statistic is not None or not self.plan.nets)
        return (events[means.layout.value_rows] < tails.ENOUGH_EVENTS) & ~constant & ~thin_variance(means.diagnostics)

    def _evidence(self, accumulated: Accumulated, restore: bool) -> Evidence:
        """With the counts that have been reached so far."""
        plan = self.plan
        if plan.nets:
            k = accumulated.done[1].astype(np.int32)
            return self.inner.evidence(accumulated, restore, k, Count(plan.groups), Count(0, (plan.groups,), (k,)))
        groups = Count.of(*accumulated.done)
        return self.inner.evidence(accumulated, restore, plan.k, groups, groups * plan.k)


def _schedule(lanes: int, unit: int, growth: float) -> list[int]:
    """The lanes after which to look: multiples of ``unit`` that grow geometrically, and at last all of them."""
    looks = [min(unit, lanes)]
    while looks[-1] < lanes:
        grown = int(looks[-1] * growth) // unit * unit
        looks.append(min(max(grown, looks[-1] + unit), lanes))
    return looks
