"""Running until the interval is narrow enough."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxvr import checks
from jaxvr.engine.blocks import Plan, Tally, Tiling, Walk, tile_points
from jaxvr.engine.devices import Team, compiled
from jaxvr.engine.fingerprint import Keyed
from jaxvr.engine.loop import repeat
from jaxvr.numerics import real
from jaxvr.ppf.domain import POSITIVE, parameter
from jaxvr.sampling.deal import is_net, random_groups_for
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats import moments, running, skew
from jaxvr.stats.count import Count
from jaxvr.stats.layout import alpha_mode
from jaxvr.stats.result import Estimate, Evidence, conclude, flagged, flat
from jaxvr.terminating.progress import watch
from jaxvr.terminating.setup import trace_model

_TILE = 4096  # points; small, since a run can stop only at the end of a tile. Nets share one, and get 4×
_GROWTH = 1.1  # between two looks at the interval
_FADING = 0.9  # of a remembered skewness, at each look


@dataclasses.dataclass(frozen=True)
class _Rule:
    plan: Plan
    level: float
    net: bool

    def looks(self) -> tuple[np.ndarray, np.ndarray]:
        """The passes after which to look at the interval, and Student's quantile at each.

        A net is balanced only at powers of two. Other groups count only once they are whole.
        """
        tiling = self.plan.tiling
        unit, growth = (1, 2) if self.net else (tiling.chunks, _GROWTH)
        after = [unit]
        while after[-1] < tiling.passes:
            after.append(min(max(int(after[-1] * growth) // unit * unit, after[-1] + unit), tiling.passes))
        blocks = np.array(after) // tiling.chunks
        groups = np.minimum(np.maximum(blocks, 1) * float(tiling.across * tiling.team.size), tiling.groups)
        df = np.maximum(groups - self.plan.folds - self.plan.layout.q, 1)
        return np.array(after, np.int32), special.stdtrit(df, (1 + self.level) / 2).astype(real())

    def counts(self, passes: Array) -> tuple[Array, Count, Count]:
        """k, the groups and the evaluations after this many passes."""
        tiling = self.plan.tiling
        if self.net:
            members = Count(0, (tiling.down,), (passes,))
            return passes.astype(real()) * tiling.down, Count(tiling.groups), members * tiling.groups
        turn = tiling.across * tiling.team.size
        padding = tiling.passes // tiling.chunks * turn - tiling.groups
        groups = Count(0, (turn, -padding), (passes // tiling.chunks, (passes == tiling.passes).astype(jnp.int32)))
        return jnp.asarray(tiling.k, real()), groups, groups * tiling.k


class _State(NamedTuple):
    tally: Tally
    passes: Array
    met: Array
    skewness: Array  # the largest of late, for each output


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
) -> Estimate:
    """``estimate``, run until every output's half-width at ``level`` is within max(atol, rtol·|mean|).

    It does not stop before the variance rests on some 30 evaluations, so a rare event must first be
    seen that often. At ``max_n`` it stops with ``ok`` false. Sobol's nets double until they suffice.
    """
    key = checks.key_words(key)
    if atol is None and rtol is None:
        raise TypeError("Pass `atol`, `rtol` or both: the half-width at which to stop.")
    if checks.is_traced(level):
        raise TypeError("`level` is traced. Pass a Python number; under jit, close over it.")
    checks.level(level)
    given = {"atol": atol, "rtol": rtol}
    tolerances = [jnp.zeros((), real()) if x is None else parameter(name, x, POSITIVE) for name, x in given.items()]
    if any(tolerance.ndim for tolerance in tolerances):
        raise ValueError("`atol` and `rtol` must be single numbers. Scale the outputs to weigh them apart.")
    dim = checks.dimension(dim, checks.function("model", model))
    traced = trace_model(model, checks.arguments(args), dim)
    layout, team, (folds, fixed) = traced.program.note, Team(mesh), alpha_mode(alpha)
    max_n, net = checks.count("max_n", max_n), is_net(sampler)
    groups, k = random_groups_for(sampler, dim, max_n)
    k = max(k // 2, 1) if net and groups * k > max_n else k  # a cap is not to be rounded up to double
    points = min(tile_points(traced, key, tolerances), _TILE * (4 if net else 1))
    tiling = Tiling.of(groups, k, points, team, abreast=net)
    plan = Plan(Keyed(sampler), dim, layout, tiling, points, folds if layout.q else 1, fourth=True)
    rule = _Rule(plan, float(level), net)
    operands = (key, traced, None if fixed is None else layout.fixed_alpha(fixed), tolerances)
    if progress:
        return watch(_job, rule, rule.plan, operands, lambda state: bool(state.met.any()))
    return _job(rule, operands)[0]


@compiled
def _job(rule: _Rule, operands: Any, state: Any = None, span: Any = None) -> tuple[Estimate, Any]:
    plan = rule.plan
    looks, quantiles = rule.looks()

    def on_device(common: Any, state: Any) -> tuple[Estimate, Any]:
        (key, model, alpha, (atol, rtol)), span = common
        walk = Walk(plan, key, model)

        def judged(state: _State) -> Estimate:
            tally, passes = state.tally, state.passes
            found = walk.read(tally)
            result = conclude(Evidence(found, alpha, *rule.counts(passes), (key,), walk.nets(tally)), plan.layout)
            # Skewed nets look narrow and even just when they have missed their tail, which is when the
            # run would stop. So the skewness of earlier looks still counts.
            skewness = jnp.where(abs(flat(result._skew)) > abs(state.skewness), flat(result._skew), state.skewness)
            t = skew.widened(jnp.where(looks == passes, quantiles, 0).sum(), abs(skewness))
            half = jnp.hypot(t * flat(result.stderr), flat(result._rounding))
            # A few nets say little about rarity, but the points within them do.
            if rule.net and tally.within is not None:
                events = plan.tiling.team.gather(running.effective_events(tally.within)).sum((0, 2))
            else:
                events = moments.effective_events(found)
            exact = flat(result.stderr) * jnp.sqrt(found.sums.size.sum()) <= flat(result._rounding)
            rare = (events[plan.layout.q :] < moments.ENOUGH_EVENTS) & (rule.net | ~exact)
            wide = half > jnp.maximum(atol, rtol * abs(flat(result.mean)))
            return flagged(
                result,
                {"tolerance": wide | jnp.isnan(atol + rtol), "rare": rare},
                _skew=plan.layout.unflatten(skewness),
            )

        def look(state: _State) -> _State:
            result = judged(lax.stop_gradient(state))
            # More points cure neither NaN nor, once the interval is narrow, a wrong mean.
            flags = {name: flag.any() for name, flag in result._problems.items()}
            narrow = ~(flags["tolerance"] | flags["rare"] | flags["no variation"] | flags["too few groups"])
            met = (narrow & (state.passes > int(rule.net))) | flags["not finite"]  # nets need one earlier look
            return state._replace(met=met, skewness=_FADING * flat(result._skew))

        def advance(i: Array, state: _State) -> _State:
            state = state._replace(tally=walk.advance(i, state.tally), passes=i + 1)
            return lax.cond((looks == i + 1).any(), look, lambda state: state, state)

        if state is None:
            state = _State(walk.start(), jnp.int32(0), jnp.array(False), jnp.zeros(plan.layout.p, real()))
        state = repeat(advance, state, plan.tiling.passes, span=span, go=lambda state: ~state.met)
        return judged(state), None if span is None else state

    return plan.tiling.team.spread(on_device, (operands, span), state)
