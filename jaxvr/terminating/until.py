"""Running until the interval is narrow enough."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import branch, frozen, own_rules, xp
from jaxvr.engine import dispatch, entry
from jaxvr.engine.jobs import Backend, Run
from jaxvr.engine.plan import Operands, Plan, Tally, Walk
from jaxvr.numerics import ratio, real
from jaxvr.sampling.generator import multiply_add
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats import problems, tails
from jaxvr.stats.count import Count
from jaxvr.stats.layout import flatten
from jaxvr.stats.reading import apart
from jaxvr.stats.result import Estimate, conclude, flagged, flat
from jaxvr.stats.statistic import applied, linearised
from jaxvr.terminating.tolerances import tolerance
from jaxvr.tracing.programs import trace, uniforms_of
from jaxvr.tracing.transforms import at_top_level

_TILE = 4096  # points; small, since a run can stop only at the end of a tile. Nets share one, and get 4×
_GROWTH = 1.1  # between two looks at the interval
_LEAP = 8  # the most that a run grows without a look, while the interval is far too wide
_FADING = 0.9  # of a remembered skewness, at each look


@dataclasses.dataclass(frozen=True)
class _Until(Plan):
    """A plan that may be cut short."""

    level: float

    def begin(self, backend: Backend, operands: Operands) -> Run:
        return _Looking(self, backend, operands)


class _State(NamedTuple):
    tally: Tally
    passes: Any
    due: Any  # the pass after which to look next
    met: Any
    skewness: Any  # the largest of late, for each output


class _Looking:
    """A walk that looks at the interval now and then."""

    def __init__(self, plan: _Until, backend: Backend, operands: Operands):
        self.plan, self.tiling = plan, plan.tiling(backend, _TILE * (4 if plan.nets else 1))
        self.walk, self.passes, self.goal = (
            Walk(plan, self.tiling, backend, operands),
            self.tiling.passes,
            operands.goal,
        )
        self.sample = self.walk.sample
        # A net is balanced only at powers of two. Other groups count only once they are whole.
        tiling = self.tiling
        unit, growth = (1, 2) if plan.nets else (tiling.chunks * max(_TILE // (tiling.across * tiling.k), 1), _GROWTH)
        after = [min(unit, tiling.passes)]
        while after[-1] < tiling.passes:
            after.append(min(max(int(after[-1] * growth) // unit * unit, after[-1] + unit), tiling.passes))
        blocks = np.maximum(np.array(after) // tiling.chunks, 1)
        df = np.minimum(blocks * float(tiling.across * tiling.team.size), tiling.groups) - plan.folds - plan.layout.q
        self.looks = np.array(after, np.int32)
        self.quantiles = special.stdtrit(np.maximum(df, 1), (1 + plan.level) / 2).astype(real())

    def start(self) -> _State:
        return _State(self.walk.start(), np.int32(0), self.looks[0], np.False_, np.zeros(len(self.goal[0]), real()))

    def room(self, i: int, state: _State) -> int:
        return min(self.walk.room(i, state.tally), int(state.due) - i)

    def advance(self, i: Any, tiles: int, state: _State) -> _State:
        passes = xp.asarray(i + tiles, dtype=np.int32)
        state = state._replace(tally=self.walk.advance(i, tiles, state.tally), passes=passes)
        return branch(passes == state.due, lambda: self._look(state), lambda: state)

    def go(self, state: _State) -> Any:
        return ~state.met

    def finish(self, state: _State) -> Estimate:
        return self._judged(state)[0]

    def _counts(self, passes: Any) -> tuple[Any, Count, Count]:
        """k, the groups and the evaluations after this many passes."""
        tiling = self.tiling
        if self.plan.nets:
            return passes * tiling.down, Count(tiling.groups), Count(0, (tiling.groups,), (passes * tiling.down,))
        blocks = (passes // tiling.chunks).astype(np.uint32)
        done = multiply_add((np.uint32(0), blocks), tiling.across * tiling.team.size, 0)
        everything = map(np.uint32, divmod(tiling.groups, 2**32))
        groups = Count.of(*(xp.where(passes == tiling.passes, *each) for each in zip(everything, done, strict=True)))
        return tiling.k, groups, groups * tiling.k

    def _judged(self, state: _State) -> tuple[Estimate, Estimate, Any]:
        """The estimate of the means, that of what the tolerance is for, and how many times too wide the latter is."""
        layout, (atol, rtol, statistic) = self.plan.layout, self.goal
        evidence = self.walk.evidence(state.tally, *self._counts(state.passes))
        means = conclude(evidence, layout)
        result = means if statistic is None else linearised(means, statistic)
        # Skewed nets look narrow and even just when they have missed their tail, which is when the
        # run would stop. So the skewness of earlier looks still counts.
        skewness = xp.where(abs(flat(result._skew)) > abs(state.skewness), flat(result._skew), state.skewness)
        t = tails.widened(xp.where(self.looks == state.passes, self.quantiles, 0).sum(), abs(skewness))
        half = xp.hypot(t * flat(result.stderr), flat(result._rounding))
        allowed = xp.maximum(atol, rtol * abs(flat(result.mean)))
        events = tails.Tails.of(apart(evidence.moments, layout), evidence.k).events[layout.q : layout.q + layout.p]
        exact = flat(means.stderr) * xp.sqrt(evidence.moments.sums.size.sum()) <= flat(means._rounding)
        constant = exact if statistic is not None else exact & (not self.plan.nets)
        flags = {
            "tolerance": (half > allowed) | xp.isnan(atol + rtol),
            "rare": (events < tails.ENOUGH_EVENTS) & ~constant,
        }
        flags["rare"] &= ~problems.thin(means._problems)
        result = flagged(result, flags, _skew=result._layout.unflatten(skewness))
        return result if statistic is None else flagged(means, flags), result, ratio(flat(result.stderr), allowed).max()

    def _look(self, state: _State) -> _State:
        _, result, excess = self._judged(frozen(state))
        # More points cure neither NaN nor, once the interval is narrow, a wrong mean.
        flags = {name: flag.any() for name, flag in result._problems.items()}
        narrow = ~xp.stack([flag for name, flag in flags.items() if name != "wrong mean"]).any()
        met = (narrow & (state.passes > int(self.plan.nets))) | flags["not finite"]  # nets need one earlier look
        leap = 1 if self.plan.nets else xp.where(flags["rare"] | flags["rare event"], 1, xp.minimum(excess**2, _LEAP))
        later = (self.looks > state.passes) & (self.looks >= leap * state.passes.astype(real()))
        due = xp.where(later, self.looks, self.looks[-1]).min()
        return state._replace(met=met, due=due, skewness=(_FADING * self.plan.nets * flat(result._skew)).astype(real()))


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
    (traced, dim), max_n = entry.traced("model", model, args, dim), checks.count("max_n", max_n)
    plan, operands = entry.prepare(
        key, entry.Model(traced), dim, max_n, sampler, alpha, mesh, joint=statistic is not None
    )
    if plan.nets and plan.evaluations > max_n:  # a cap is not to be rounded up to double
        plan = dataclasses.replace(plan, k=max(plan.k // 2, 1))
    judged, function = plan.layout, None
    if statistic is not None:
        means = jax.eval_shape(judged.unflatten, uniforms_of(judged.p))
        function = trace(
            lambda f, _, x: f(x), checks.function("statistic", statistic), (), means, inspect=False, derivatives=True
        )
        judged = flatten(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), function.program.outputs))[2]
    with own_rules():
        goal = tolerance("atol", atol, judged), tolerance("rtol", rtol, judged), function
    # A statistic is differentiated by JAX at each look, which a callback from compiled code must not do.
    with dispatch.backend("portable") if function and not at_top_level() else contextlib.nullcontext():
        means = dispatch.run(_Until(**vars(plan), level=float(level)), operands._replace(goal=goal), progress)
    return applied(means, statistic)
