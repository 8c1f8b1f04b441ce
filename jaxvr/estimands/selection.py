"""The best of several models, by the fully sequential procedure of Kim and Nelson (2001)."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings, to_host
from jaxvr.estimands.mean.fixed_size import uniforms
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.primitive import map_lanes
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import POSITIVE, checked
from jaxvr.sampling.addressing import group_size, traits_of
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.independent.plan import describe
from jaxvr.stats import tails
from jaxvr.stats.merging import merge
from jaxvr.stats.result import Estimate, flatten_outputs, format_to_error
from jaxvr.tracing.context import require_top_level
from jaxvr.tracing.programs import uniforms_spec

_FIRST = 64  # groups in a glance, after which only a hopeless model is dropped
_HOPELESS = 40, 5  # deltas by which it trails, and standard deviations of one difference
_LOOK = 1 / 32, 2**14  # the share of max_n from which the variances are taken, and the most groups in it
_ALIKE = 2**10  # groups after which a difference that never varied is taken to be constant
_PATIENCE = 2**16  # groups after which a doubted variance is used as it is
_GROWTH = 0.25  # of the groups so far, between two looks
_NET = 64  # points in each net, when the sampler deals nets


@dataclasses.dataclass(frozen=True, repr=False)
class Selection:
    """``best`` is an index into the models, ``estimates`` has one for each, and ``n`` counts the points of all.

    A model's estimate is from the points that it ran until it was dropped, so a loser's tends to look worse than it is.
    """

    best: int
    estimates: tuple[Estimate, ...]
    n: int
    warnings: list[str]

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        lines = [f"{'model':>5}{'evaluations':>14}  mean ± standard error"]
        for j, result in enumerate(to_host(self.estimates)):
            mean, error = float(flatten_outputs(result.mean)[0]), float(flatten_outputs(result.stderr)[0])
            lines.append(
                f"{j:5}{result.n:14,}  {format_to_error(mean, error)} ± {format_to_error(error, error)}"
                + "  best" * (j == self.best)
            )
        return "\n".join(lines + [f"Warning: {sentence}" for sentence in self.warnings])


class _Entrant:
    def __init__(self, model: Any, dim: Any, args: Any, sampler: Any, mesh: Any):
        own = getattr(model, "dim", None) is not None
        traced, self.dim = preparation.traced("models", model, args, None if own else dim)
        self.model, self.sampler, self.mesh = preparation.TracedModel(traced), sampler, mesh
        self.layout, self.footprint = describe(self.model, uniforms_spec(self.dim))
        if self.layout.p != 1:
            raise ValueError("`select` needs models with one number as their value.")
        self.nets = traits_of(sampler).nets is not None
        self.k, self.runs = _NET if self.nets else group_size(sampler, self.dim), list[Estimate]()

    def _options(self, groups: int) -> dict[str, Any]:
        return {
            "n": groups * self.k,
            "sampler": dataclasses.replace(self.sampler, replicates=groups) if self.nets else self.sampler,
        }

    def group_means(self, key: Array, groups: int) -> np.ndarray:
        points = uniforms(key, dim=self.dim, **self._options(groups)).reshape(-1, self.dim)
        values = map_lanes(_value, (self.model, points), len(points), Cost(self.footprint), self.layout.q)
        return np.asarray(values, float).reshape(groups, -1).mean(1)

    def run(self, key: Array, groups: int) -> float:
        """The sum of the groups' means. Controls are left out, since the bounds are for independent sums."""
        alpha = 0.0 if self.layout.q else "regression"
        job = preparation.prepare(key, self.model, self.dim, alpha=alpha, mesh=self.mesh, **self._options(groups))
        self.runs.append(to_host(jobs.run(*job)))
        return groups * float(flatten_outputs(self.runs[-1].mean)[0])


def _value(backend: Backend, inputs: tuple[preparation.TracedModel, Array], lane: Array, row: int) -> Array:
    return inputs[0].rows(inputs[1][lane])[0][row]


class _Bounds:
    """How far each model's sum may trail each other's, from the variance of their differences in the first groups.

    A pair whose variance rests on too few groups drops neither model, and goes on collecting them.
    """

    def __init__(self, count: int, level: float, delta: float, look: int):
        self.look = look
        self.values, self.delta, self.risk = np.zeros((count, 0)), delta, 2 * (1 - level) / (count - 1)
        self.reach, self.doubted = np.zeros((count, count)), ~np.eye(count, dtype=bool)

    def open(self, alive: np.ndarray) -> np.ndarray:
        """The models that are still in a doubted pair."""
        return alive & self.doubted[:, alive].any(1)

    def add(self, members: np.ndarray, values: np.ndarray) -> None:
        self.values = np.pad(self.values, [(0, 0), (0, values.shape[1])])
        self.values[members, -values.shape[1] :] = values
        groups, block = self.values.shape[1], np.ix_(members, members)
        centred = self.values[members] - self.values[members].mean(1, keepdims=True)
        squares, fourths = (np.array([((centred - row) ** power).sum(1) for row in centred]) for power in (2, 4))
        events = np.where(fourths > 0, squares**2 / fourths, np.inf)
        # Two models that have never differed may do so rarely, so they too wait for more.
        sizes = (self.values[members] ** 2).sum(1)
        alike = squares <= (sizes + sizes[:, None]) * np.finfo(float_dtype()).eps ** 2
        thin = np.where(alike, groups < _ALIKE, tails.Tails(events, groups / events, groups, 0, False).thin)
        reach = (self.risk ** (-2 / (groups - 1)) - 1) * squares / self.delta
        self.reach[block] = np.where(self.doubted[block], reach, self.reach[block])
        means = self.values[members].mean(1)
        hopeless = abs(means - means[:, None]) > np.maximum(
            _HOPELESS[0] * self.delta, _HOPELESS[1] * np.sqrt(squares / groups)
        )
        self.doubted[block] &= thin | (not centred.any()) | ((groups < self.look) & ~hopeless)

    def after(self, groups: int, patient: bool) -> np.ndarray:
        return np.where(self.doubted & patient, np.inf, np.maximum(self.reach - self.delta * groups, 0) / 2)


def select(
    key: Array,
    models: Sequence[Any],
    *,
    delta: float,
    max_n: float,
    dim: int | None = None,
    level: float = 0.95,
    minimize: bool = False,
    sampler: Sampler = CRUDE,
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
) -> Selection:
    """Find the model with the highest mean, or with ``minimize`` the lowest, on common random numbers.

    The pick is right with probability ``level`` whenever the best leads by ``delta`` or more. A model is
    dropped as soon as it trails another by more than a bound that shrinks to zero. ``max_n`` caps the
    evaluations of all models together. It runs on the host.
    """
    key, max_n = checks.key_words(key), checks.count("max_n", max_n)
    require_top_level("select")
    if not isinstance(models, Sequence) or len(models) < 2:
        raise ValueError("`models` must be a list of at least two models.")
    checks.level(level)
    checked("delta", delta, POSITIVE)
    entrants = [_Entrant(model, dim, own, sampler, mesh) for model, own in preparation.side_by_side(models, args)]
    cost, warnings = np.array([x.k for x in entrants]), []
    bounds = _Bounds(len(models), level, delta, min(int(_LOOK[0] * max_n / cost.sum()), _LOOK[1]))
    if _FIRST * cost.sum() > max_n:
        raise ValueError(f"`max_n` must be at least {_FIRST * cost.sum():,}, for a first look at every model.")
    sums, alive, done, spent = np.zeros(len(models)), np.ones(len(models), bool), 0, 0
    groups, patient, sound = _FIRST, True, True
    with library_settings():
        for stage in (derive_key(key, Stream.LEVELS, number) for number in itertools.count()):
            if patient and (members := bounds.open(alive)).any():
                bounds.add(members, np.array([entrants[j].group_means(stage, groups) for j in np.flatnonzero(members)]))
            sums[alive] += [(-1 if minimize else 1) * entrants[j].run(stage, groups) for j in np.flatnonzero(alive)]
            done, spent = done + groups, spent + groups * int(cost[alive].sum())
            patient &= done < _PATIENCE and 2 * spent < max_n
            allowed = bounds.after(done, patient)
            beaten = (sums - sums[:, None] > allowed) & alive & alive[:, None]
            sound &= np.array_equal(beaten.any(1), (beaten & ~bounds.doubted).any(1))
            alive &= ~beaten.any(1)
            if not allowed[np.ix_(alive, alive)].any() or not np.isfinite(sums).all():
                break
            growth = 1 if patient and bounds.open(alive).any() else _GROWTH
            if not (
                groups := min(max(int(done * growth), bounds.look - done), (max_n - spent) // int(cost[alive].sum()))
            ):
                break
    if not np.isfinite(sums).all():
        warnings.append(f"Model {np.argmin(np.isfinite(sums))} gave NaN or infinity, so the models cannot be ranked.")
    elif not groups:
        warnings.append(
            f"At max_n, models {np.flatnonzero(alive).tolist()} could not yet be told apart. Raise max_n or delta."
        )
    elif not sound or bounds.open(alive).any():
        warnings.append(
            "The differences between the models rest on very few evaluations, so the pick may be wrong. Raise max_n."
        )
    return Selection(
        int(np.argmax(np.where(alive, sums, -np.inf))), tuple(merge(*x.runs) for x in entrants), spent, warnings
    )
