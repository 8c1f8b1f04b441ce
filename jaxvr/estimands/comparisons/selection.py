"""Ranking and selection: the best of several models, by the fully sequential procedure of Kim and Nelson (2001)."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings, to_host
from jaxvr.estimands.comparisons.elimination import ContinuationRegion
from jaxvr.estimands.comparisons.long_run_systems import initial_bias_warnings, long_run_systems
from jaxvr.estimands.mean.estimand import Mean, MeanState
from jaxvr.estimands.mean.fixed_size import uniforms
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.primitive import map_lanes
from jaxvr.ppf.domain import POSITIVE, check_domain
from jaxvr.sampling.addressing import group_size, traits_of
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.execution.progress import ProgressBar, progress_bar
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.long_run.simulation import LongRun, are_long_runs
from jaxvr.sources.long_run.source import Replications
from jaxvr.sources.recorders import describe, has_callback
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.formatting import format_with_error
from jaxvr.stats.results.result import Estimate, flatten_outputs
from jaxvr.tracing.context import require_top_level
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.types import Arguments, Model, NDArray

_FIRST_STAGE = 64  # groups, after which only a hopeless model is dropped
_PILOT_SHARE = 1 / 32  # of max_n, from which the variances are taken
_LARGEST_PILOT = 2**14  # groups
_PATIENCE = 2**16  # groups after which a doubted variance is used as it is
_GROWTH = 0.25  # of the groups so far, in each stage
_WARMUP_PILOT = 32  # replications of each long run
_NET_SIZE = 64  # points in each group, for randomised quasi-Monte Carlo


@dataclasses.dataclass(frozen=True, repr=False)
class Selection:
    """What ``select`` gives.

    Attributes:
        best: the index of the chosen model.
        estimates: an ``Estimate`` for each model, from the points that it ran until it was dropped. So a loser's tends
            to look worse than it is.
        n: the evaluations of all models together.
        warnings: why ``ok`` is false, in plain sentences.

    Example:
        >>> import jax, jaxvr as vr
        >>> choice = vr.select(jax.random.key(0), [lambda u: u[0], lambda u: u[0] ** 2], dim=1, delta=0.05, max_n=1e5)
        >>> choice.best, choice.ok, len(choice.estimates)
        (0, True, 2)
    """

    best: int
    estimates: tuple[Estimate, ...]
    n: int
    warnings: list[str]

    @property
    def ok(self) -> bool:
        """Whether the choice has its stated confidence."""
        return not self.warnings

    def __repr__(self) -> str:
        lines = [f"{'model':>5}{'evaluations':>14}  mean ± standard error"]
        for index, result in enumerate(to_host(self.estimates)):
            text = format_with_error(float(flatten_outputs(result.mean)[0]), float(flatten_outputs(result.stderr)[0]))
            mark = "  best" if index == self.best else ""
            lines.append(f"{index:5}{result.n:14,}  {text}{mark}")
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])


def select(
    key: Array,
    models: Sequence[Model] | Sequence[LongRun],
    *,
    delta: float,
    max_n: float,
    dim: int | None = None,
    level: float = 0.95,
    minimize: bool = False,
    sampler: Sampler = CRUDE,
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Selection:
    """Find the model with the highest mean, on common random numbers.

    The pick is right with probability ``level`` whenever the best model leads by ``delta`` or more. A model is dropped
    as soon as it trails another by more than a bound that shrinks to zero. It runs on the host, outside ``jit``.

    The models may be ``LongRun``s, of which an evaluation is then one replication. All run as long as the longest, with
    one warm-up. If that is automatic, it is chosen beforehand from 32 more replications of each, which ``n`` does not
    count. The winner's lead over each other is checked for initial bias.

    Args:
        key: a JAX random key.
        models: two or more, each with one number as its value.
        delta: the indifference zone: the least difference in the means that matters.
        max_n: the most evaluations, of all models together.
        dim: the number of uniforms, for the models that have no ``dim`` attribute.
        level: the probability of a correct selection.
        minimize: whether to find the lowest mean instead.
        sampler: as for ``estimate``.
        args: further arguments, of every model.
        mesh: as for ``estimate``.
        progress: whether to show a progress bar.

    Returns:
        A ``Selection``.

    Example:
        >>> import jax, jaxvr as vr
        >>> costs = [lambda u, stock=stock: abs(u[0] - stock) for stock in (0.2, 0.5, 0.7)]
        >>> vr.select(jax.random.key(0), costs, dim=1, delta=0.01, max_n=1e6, minimize=True).best
        1

    References:
        Kim and Nelson (2001), "A fully sequential procedure for indifference-zone selection in simulation", ACM
        Transactions on Modeling and Computer Simulation 11.
    """
    key = checks.key_words(key)
    max_n = checks.count("max_n", max_n)
    require_top_level("select")
    if not isinstance(models, Sequence) or len(models) < 2:
        raise ValueError("`models` must be a list of at least two models.")
    checks.level(level)
    check_domain("delta", delta, POSITIVE)
    long_runs = []
    systems: Sequence[_System]
    if are_long_runs(models):
        pilot_runs = Replications.of_long_run(key, _WARMUP_PILOT, sampler, mesh)
        systems = long_runs = long_run_systems(pilot_runs, cast(Sequence[LongRun], models), dim, args)
    else:
        aligned = preparation.side_by_side(cast(Sequence[Model], models), args)
        systems = [_ModelSystem(model, dim, rest, sampler, mesh) for model, rest in aligned]
    group_sizes = np.array([system.k for system in systems])
    first_stage_n = _FIRST_STAGE * group_sizes.sum()
    if first_stage_n > max_n:
        raise ValueError(f"`max_n` must be at least {first_stage_n:,}, for a first look at every model.")

    pilot = min(int(_PILOT_SHARE * max_n / group_sizes.sum()), _LARGEST_PILOT)
    region = ContinuationRegion(len(systems), level, delta, pilot)
    estimand = _BestSystem(len(systems), -1 if minimize else 1)
    with library_settings(), progress_bar(max_n, progress) as bar:
        state = _run_stages(key, systems, estimand, region, max_n, bar)
        if long_runs:
            # Each long run has merged its own stages, so that its bias is checked once and on all its replications.
            drifts = initial_bias_warnings(long_runs, state.best, estimand.sign, delta)
            state = state._replace(runs=tuple((system.readout,) for system in long_runs), drifts=tuple(drifts))
        return estimand.finalize(state)


class _SelectionState(NamedTuple):
    """Arrays have an entry for each system."""

    runs: tuple[tuple[Readout, ...], ...]
    scores: np.ndarray  # the sum of the group means, with the sign that makes the best the highest
    surviving: np.ndarray
    groups: int = 0  # that each survivor has run
    n: int = 0
    out_of_budget: bool = False
    doubtful: bool = False  # whether the outcome rests on a variance that is in doubt
    drifts: tuple[str, ...] = ()  # warnings of initial bias

    @property
    def best(self) -> int:
        return int(np.argmax(np.where(self.surviving, self.scores, -np.inf)))


@dataclasses.dataclass(frozen=True)
class _BestSystem:
    """The estimand of ``select``."""

    count: int
    sign: int

    def init(self) -> _SelectionState:
        return _SelectionState(((),) * self.count, np.zeros(self.count), np.ones(self.count, bool))

    def update(self, state: _SelectionState, *readouts: Readout) -> _SelectionState:
        """Take in one stage, which has a readout for each survivor."""
        by_system = dict(zip(np.flatnonzero(state.surviving).tolist(), readouts, strict=True))
        groups = int(readouts[0].evidence.groups.value)
        scores = np.zeros(self.count)
        scores[state.surviving] = [self.sign * groups * float(readout.mean[0]) for readout in readouts]
        runs = tuple((by_system[index],) if index in by_system else () for index in range(self.count))
        n = sum(int(readout.n) for readout in readouts)
        return self.merge(state, _SelectionState(runs, scores, state.surviving, groups, n))

    def merge(self, *states: _SelectionState) -> _SelectionState:
        return _SelectionState(
            runs=tuple(sum(parts, ()) for parts in zip(*(state.runs for state in states), strict=True)),
            scores=np.sum([state.scores for state in states], 0),
            surviving=np.logical_and.reduce([state.surviving for state in states]),
            groups=sum(state.groups for state in states),
            n=sum(state.n for state in states),
            out_of_budget=any(state.out_of_budget for state in states),
            doubtful=any(state.doubtful for state in states),
        )

    def finalize(self, state: _SelectionState) -> Selection:
        warnings = []
        if not np.isfinite(state.scores).all():
            broken = np.argmin(np.isfinite(state.scores))
            warnings.append(f"Model {broken} gave NaN or infinity, so the models cannot be ranked.")
        elif state.out_of_budget:
            survivors = np.flatnonzero(state.surviving).tolist()
            warnings.append(f"At max_n, models {survivors} could not yet be told apart. Raise max_n or delta.")
        elif state.doubtful:
            warnings.append(
                "The differences between the models rest on very few evaluations, so the pick may be wrong. "
                "Raise max_n."
            )
        mean = Mean()
        estimates = tuple(mean.finalize(mean.merge(*map(MeanState, runs))) for runs in state.runs)
        return Selection(state.best, estimates, state.n, [*warnings, *state.drifts])


class _System(Protocol):
    """One of the competitors, and the source of its observations."""

    k: int  # evaluations in a group
    min_groups: int  # in a stage
    repeat_cost: int  # the evaluations that count for each group, when ``group_means`` is asked as well as ``measure``

    def measure(self, key: Array, groups: int, bar: ProgressBar | None) -> Readout:
        """The mean of a stage of so many groups."""

    def group_means(self, key: Array, groups: int) -> np.ndarray:
        """Those that ``measure`` averages, one by one."""


class _ModelSystem:
    """A simulation that ends."""

    min_groups = 1

    def __init__(self, model: Model, dim: int | None, args: Arguments, sampler: Sampler, mesh: Mesh | None):
        has_dim = getattr(model, "dim", None) is not None
        traced, self.dim = preparation.check_and_trace("models", model, args, None if has_dim else dim)
        self.recorder = preparation.TracedModel(traced)
        self.sampler = sampler
        self.mesh = mesh
        self.layout, self.footprint = describe(self.recorder, uniforms_spec(self.dim))
        if self.layout.p != 1:
            raise ValueError("`select` needs models with one number as their value.")
        self.nets = traits_of(sampler).nets is not None
        self.k = _NET_SIZE if self.nets else group_size(sampler, self.dim)
        # Finding the variances evaluates a model again, which counts if it is a callback.
        self.repeat_cost = self.k * has_callback(self.recorder)

    def measure(self, key: Array, groups: int, bar: ProgressBar | None) -> Readout:
        """Controls are left out, since the bounds are for independent sums."""
        source = IndependentPoints(key, self.dim, groups * self.k, self._sampler_of(groups), self.mesh, progress=bar)
        return to_host(source.measure(self.recorder, alpha=0.0 if self.layout.q else "regression"))

    def group_means(self, key: Array, groups: int) -> np.ndarray:
        """Those that ``measure`` averages, one by one."""
        points = uniforms(key, dim=self.dim, n=groups * self.k, sampler=self._sampler_of(groups)).reshape(-1, self.dim)
        values = map_lanes(_value_at, (self.recorder, points), len(points), Cost(self.footprint), self.layout.q)
        return np.asarray(values, float).reshape(groups, -1).mean(1)

    def _sampler_of(self, groups: int) -> Sampler:
        return dataclasses.replace(self.sampler, replicates=groups) if self.nets else self.sampler  # type: ignore[type-var]


def _value_at(backend: Backend, inputs: tuple[preparation.TracedModel, Array], lane: Array, row: int) -> NDArray:
    recorder, points = inputs
    return recorder.rows(points[lane]).z[row]


def _run_stages(
    key: Array,
    systems: Sequence[_System],
    estimand: _BestSystem,
    region: ContinuationRegion,
    max_n: int,
    bar: ProgressBar | None,
) -> _SelectionState:
    """Run the survivors and drop those that trail, until one is left or the budget is spent."""
    state = estimand.init()
    repeat_costs = np.array([system.repeat_cost for system in systems])
    groups = _FIRST_STAGE
    patient = True  # whether pairs with a doubted variance still wait for more groups
    for stage in itertools.count():
        stage_key = derive_key(key, Stream.LEVELS, stage)
        in_doubt = region.in_doubt(state.surviving)
        if patient and in_doubt.any():
            values = [system.group_means(stage_key, groups) for system in itertools.compress(systems, in_doubt)]
            region.add(in_doubt, np.array(values))
            state = state._replace(n=state.n + groups * sum(repeat_costs[in_doubt].tolist()))
        readouts = [system.measure(stage_key, groups, bar) for system in itertools.compress(systems, state.surviving)]
        state = estimand.update(state, *readouts)

        patient &= state.groups < _PATIENCE and 2 * state.n < max_n
        allowances = region.allowances(state.groups, patient)
        state = _eliminate(state, allowances, region.doubted)
        decided = not allowances[np.ix_(state.surviving, state.surviving)].any()
        if decided or not np.isfinite(state.scores).all():
            break

        growth = 1 if patient and region.in_doubt(state.surviving).any() else _GROWTH
        cost_of_group = sum(system.k for system in itertools.compress(systems, state.surviving))
        cost_of_group += patient * sum(repeat_costs[region.in_doubt(state.surviving)].tolist())
        groups = min(max(int(state.groups * growth), region.pilot - state.groups), (max_n - state.n) // cost_of_group)
        if groups < systems[0].min_groups:
            return state._replace(out_of_budget=True)
    return state._replace(doubtful=state.doubtful or bool(region.in_doubt(state.surviving).any()))


def _eliminate(state: _SelectionState, allowances: np.ndarray, doubted: np.ndarray) -> _SelectionState:
    """Drop each survivor whose score trails another's by more than is allowed."""
    trails = (state.scores - state.scores[:, None] > allowances) & state.surviving & state.surviving[:, None]
    beaten = trails.any(1)
    surely_beaten = (trails & ~doubted).any(1)
    return state._replace(
        surviving=state.surviving & ~beaten, doubtful=state.doubtful or not np.array_equal(beaten, surely_beaten)
    )
