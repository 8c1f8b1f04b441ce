"""Running until the interval is narrow enough."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import cond, library_settings, tree_stop_gradient, xp
from jaxvr.estimands.tolerances import tolerance
from jaxvr.numerics import float_dtype, floor_power_of_two, safe_divide, tree_where
from jaxvr.sampling.generator import counter_distance, counter_of
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.boundary_terms import attached
from jaxvr.sources.independent import boundary_sum
from jaxvr.sources.independent.accumulation import Progress
from jaxvr.sources.independent.plan import Operands, Plan, Walk
from jaxvr.sources.jobs import Run
from jaxvr.stats import problems, tails
from jaxvr.stats.conclusions import apart
from jaxvr.stats.count import Count
from jaxvr.stats.layout import to_rows
from jaxvr.stats.result import Estimate, conclude, flagged, flatten_outputs
from jaxvr.stats.statistic import applied, linearised
from jaxvr.tracing.programs import trace, uniforms_spec

_FIRST = 4096  # points or pairs before the first look, and at least 32 groups. Nets share four times as many
_GROWTH = 1.1  # between two looks at the interval
_LEAP = 8  # the most that a run grows without a look, while the interval is far too wide
_FADING = 0.9  # of a remembered skewness, at each look


@dataclasses.dataclass(frozen=True)
class _Until(Plan):
    """A plan that may be cut short."""

    level: float

    def begin(self, operands: Operands, copies: int) -> Run:
        return _Looking(self, operands, copies)


class _State(NamedTuple):
    progress: Progress
    last: Any  # the number of the latest look
    due: Any  # and of the next
    met: Any
    skewness: Any  # the largest of late, for each output


class _Looking:
    """A walk that looks at the interval now and then. ``looks`` count its lanes: groups, or the members of a net."""

    regular = False

    def __init__(self, plan: _Until, operands: Operands, copies: int):
        if plan.nets:  # they are balanced only at powers of two
            lanes, unit, growth = plan.k, floor_power_of_two(4 * _FIRST // plan.groups), 2.0
        else:
            unit = _FIRST if plan.k <= 2 else floor_power_of_two(max(_FIRST // plan.k, 32))
            lanes, unit, growth = plan.groups, unit * plan.devices.size, _GROWTH
        self.plan, self.goal = plan, operands.goal
        self.walk = Walk(plan, plan.accumulation(copies, min(unit, lanes)), operands)
        after = [min(unit, lanes) if self.walk.steps > 1 else lanes]
        while after[-1] < lanes:
            after.append(min(max(int(after[-1] * growth) // unit * unit, after[-1] + unit), lanes))
        self.steps = self.walk.steps + len(after) - 1
        self.looks, self.counters = np.array(after, float_dtype()), counter_of(np.array(after, np.uint64))
        df = np.array([plan.groups] * len(after) if plan.nets else after, float) - plan.folds - plan.layout.q
        self.quantiles = special.stdtrit(np.maximum(df, 1), (1 + plan.level) / 2).astype(float_dtype())

    def start(self) -> _State:
        return _State(
            self.walk.start(), np.int32(0), np.int32(0), np.False_, np.zeros(len(self.goal[0]), float_dtype())
        )

    def advance(self, state: _State, later: bool = False) -> _State:
        # A member of a vmap that has stopped still comes here, and is to do no more.
        goal: Any = tree_where(
            state.met, state.progress.done, tuple(xp.take(word, state.due) for word in self.counters)
        )
        state = state._replace(progress=self.walk.advance(state.progress, later, goal))
        return cond(counter_distance(state.progress.done, goal, 1) == 0, lambda: self._look(state), lambda: state)

    def going(self, state: _State) -> Any:
        return ~state.met & self.walk.going(state.progress)

    def fraction(self, state: _State) -> Any:
        return self.walk.fraction(state.progress)

    def finish(self, state: _State, restore: bool) -> Estimate:
        return self._judged(state, restore)[0]

    def _counts(self, progress: Progress) -> tuple[Any, Count, Count]:
        """k, the groups and the evaluations so far."""
        plan = self.plan
        if plan.nets:
            return (k := progress.done[1].astype(np.int32)), Count(plan.groups), Count(0, (plan.groups,), (k,))
        return plan.k, (groups := Count.of(*progress.done)), groups * plan.k

    def _judged(self, state: _State, restore: bool) -> tuple[Estimate, Estimate, Any]:
        """The estimate of the means, that of what the tolerance is for, and how many times too wide the latter is."""
        layout, (atol, rtol, statistic) = self.plan.layout, self.goal
        evidence = self.walk.evidence(state.progress, restore, *self._counts(state.progress))
        means = conclude(evidence, layout)
        result = means if statistic is None else linearised(means, statistic)
        # Skewed nets look narrow and even just when they have missed their tail, which is when the
        # run would stop. So the skewness of earlier looks still counts.
        skewness = xp.where(
            abs(flatten_outputs(result._skew)) > abs(state.skewness), flatten_outputs(result._skew), state.skewness
        )
        t = tails.widened(xp.take(self.quantiles, state.last), abs(skewness))
        half = xp.hypot(t * flatten_outputs(result.stderr), flatten_outputs(result._rounding))
        allowed = xp.maximum(atol, rtol * abs(flatten_outputs(result.mean)))
        events = tails.Tails.of(apart(evidence.moments, layout), evidence.k).events[layout.q : layout.q + layout.p]
        exact = flatten_outputs(means.stderr) * xp.sqrt(evidence.moments.sums.size.sum()) <= flatten_outputs(
            means._rounding
        )
        constant = exact if statistic is not None else exact & (not self.plan.nets)
        flags = {
            "tolerance": (half > allowed) | xp.isnan(atol + rtol),
            "rare": (events < tails.ENOUGH_EVENTS) & ~constant,
        }
        flags["rare"] &= ~problems.thin(means._problems)
        result = flagged(result, flags, _skew=result._layout.unflatten(skewness))
        return (
            result if statistic is None else flagged(means, flags),
            result,
            safe_divide(flatten_outputs(result.stderr), allowed).max(),
        )

    def _look(self, state: _State) -> _State:
        state = state._replace(last=state.due)
        _, result, excess = self._judged(tree_stop_gradient(state), False)
        # More points cure neither NaN nor, once the interval is narrow, a wrong mean.
        flags = {name: flag.any() for name, flag in result._problems.items()}
        narrow = ~xp.stack([flag for name, flag in flags.items() if name != "wrong mean"]).any()
        met = (narrow & (state.last >= int(self.plan.nets))) | flags["not finite"]  # nets need one earlier look
        leap = 1 if self.plan.nets else xp.where(flags["rare"] | flags["rare event"], 1, xp.minimum(excess**2, _LEAP))
        numbers = np.arange(len(self.looks), dtype=np.int32)
        later = (numbers > state.last) & (self.looks >= leap * xp.take(self.looks, state.last))
        due = xp.where(later, numbers, numbers[-1]).min()
        return state._replace(
            met=met, due=due, skewness=(_FADING * self.plan.nets * flatten_outputs(result._skew)).astype(float_dtype())
        )


def estimate_until(
    key: Array,
    model: Any,
    *,
    max_n: float,
    atol: Any = None,
    rtol: Any = None,
    level: float = 0.95,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    alpha: Any = "regression",
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    statistic: Any = None,
) -> Estimate:
    """``estimate``, run until every output's half-width at ``level`` is within max(atol, rtol·|mean|).

    It does not stop while the interval cannot be trusted, nor before the variance rests on some 30
    evaluations, so a rare event must first be seen that often. At ``max_n`` it stops with ``ok`` false.
    Sobol's nets double until they suffice. ``atol`` and ``rtol`` may be pytrees like the value, or like
    the ``statistic`` if there is one.
    """
    key = checks.key_words(key)
    if atol is None and rtol is None:
        raise TypeError("Pass `atol`, `rtol` or both: the half-width at which to stop.")
    if checks.is_traced(level):
        raise TypeError("`level` is traced. Pass a Python number; under jit, close over it.")
    checks.level(level)
    (traced, dim), max_n = preparation.traced("model", model, args, dim), checks.count("max_n", max_n)
    plan, operands = preparation.prepare(
        key, preparation.TracedModel(traced), dim, max_n, sampler, alpha, mesh, joint=statistic is not None
    )
    if plan.nets and plan.evaluations > max_n:  # a cap is not to be rounded up to double
        plan = dataclasses.replace(plan, k=max(plan.k // 2, 1))
    judged, function = plan.layout, None
    if statistic is not None:
        means = jax.eval_shape(judged.unflatten, uniforms_spec(judged.p))
        function = trace(
            lambda f, _, x: f(x), checks.function("statistic", statistic), (), means, inspect=False, derivatives=True
        )
        judged = to_rows(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), function.program.outputs))[2]
    with library_settings():
        goal = tolerance("atol", atol, judged), tolerance("rtol", rtol, judged), function
    means = jobs.run(_Until(**vars(plan), level=float(level)), operands._replace(goal=goal), progress)
    if not checks.is_traced(operands):
        return applied(means, statistic)
    # Nets are laid out for their full size, so the jumps of a part of them are sought at plain points.
    find = boundary_sum.finder(True, dim=dim, n=max_n, sampler=CRUDE if plan.nets else sampler, mesh=mesh)
    return attached(means, statistic, find, (key, operands.model, xp.asarray(means.n, dtype=float_dtype())))
