"""``multilevel``: how many levels to run, and how many evaluations to give each."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings, to_host
from jaxvr.estimands.multilevel.estimand import LevelTable, MultilevelLimit, MultilevelState
from jaxvr.estimands.tolerances import check_tolerances, tolerance
from jaxvr.sampling.addressing import group_size, traits_of
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.execution.progress import ProgressBar, progress_bar
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.recorders import describe
from jaxvr.stats.diagnostics import Diagnostic, thin_variance
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.estimated_means import estimates_in
from jaxvr.stats.results.multilevel_result import Multilevel
from jaxvr.tracing.context import require_top_level
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.types import Arguments, Model, PyTree

_FIRST_LEVELS = 3
_FIRST_N = 2**11  # the fewest evaluations on a new level
_FIRST_GROUPS = 32
_SEARCH_N = 2**18  # evaluations that a new level spends, if need be, to see its rare values
_MOST_N = 2**36  # evaluations on one level
_N_TO_LEAVE_ZERO = 2**26  # evaluations after which a relative tolerance gives up on a mean that may be zero
_BIAS_SHARE = 0.3  # of the tolerance, which more levels are added to reach
_LARGEST_BIAS_SHARE = 0.75  # which less noise can make room for at the last level


def multilevel(
    key: Array,
    levels: Callable[[int], Model],
    *,
    atol: PyTree = None,
    rtol: PyTree = None,
    level: float = 0.95,
    sampler: Sampler = CRUDE,
    max_level: int = 12,
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Multilevel:
    """Estimate the limit of ever finer simulations by multilevel Monte Carlo: E[P₀] + Σ E[Pₗ − Pₗ₋₁].

    It adds levels and evaluations until the half-width, with the bias included, is within max(atol, rtol·|mean|).
    A level gets evaluations in proportion to √(variance/cost). Its cost is taken to be its ``dim``, or to double if
    that does not grow. It runs on the host, outside ``jit``.

    Args:
        key: a JAX random key.
        levels: gives the model of level l, with its own ``dim``. At level 0 that is the coarsest simulation, and
            after that a fine one less the next coarser, on the same random numbers.
        atol: the absolute tolerance: a number, or a pytree like the value.
        rtol: the relative tolerance, in the same form. At least one of the two must be given.
        level: the confidence level of the interval whose half-width is meant.
        sampler: as for ``estimate``.
        max_level: the finest level that may be run.
        args: further arguments, of every level's model.
        mesh: as for ``estimate``.
        progress: whether to show a count of the evaluations.

    Returns:
        A ``Multilevel``: an ``Estimate`` that also has ``bias`` and ``levels``.

    Example:
        >>> import jax, jaxvr as vr
        >>> level = lambda l: vr.from_normals(lambda z: (1 + z[0]) / 4**l, dim=1)
        >>> round(float(vr.multilevel(jax.random.key(0), level, rtol=0.005).mean), 1)  # the limit is 4/3
        1.3

    References:
        Giles (2008), "Multilevel Monte Carlo path simulation", Operations Research 56.
    """
    key = checks.key_words(key)
    max_level = checks.count("max_level", max_level, minimum=_FIRST_LEVELS - 1)
    require_top_level("multilevel")
    check_tolerances(atol, rtol, level)
    checks.function("levels", levels)
    with progress_bar(None, progress) as bar:

        def make_level(number: int) -> _LevelModel:
            return _LevelModel(derive_key(key, Stream.LEVELS, number), levels(number), args, sampler, mesh, bar)

        coarsest = make_level(0)
        with library_settings():
            layout, _ = describe(coarsest.recorder, uniforms_spec(coarsest.source.dim))
            estimand = MultilevelLimit(tolerance("atol", atol, layout), tolerance("rtol", rtol, layout), float(level))
        allocation = _Allocation(estimand, make_level, max_level)
        allocation.add_level(coarsest)
        for number in range(1, _FIRST_LEVELS):
            allocation.add_level(make_level(number))
        with library_settings():
            while allocation.improve():
                pass
            return estimand.finalize(allocation.state)


class _LevelModel:
    """One level's model, and the source of its points. Each run has a key of its own."""

    def __init__(
        self, key: Array, model: Model, args: Arguments, sampler: Sampler, mesh: Mesh | None, bar: ProgressBar | None
    ):
        traced, dim = preparation.check_and_trace("levels(l)", model, args, None)
        if estimates_in(traced.program.outputs):
            raise TypeError("`multilevel` cannot reduce the error of an Estimate in `means`. Make it a level.")
        self.recorder = preparation.TracedModel(traced)
        self.nets = traits_of(sampler).nets is not None
        first_n = _FIRST_N if self.nets else max(_FIRST_N, _FIRST_GROUPS * group_size(sampler, dim))
        self.source = IndependentPoints(key, dim, first_n, sampler, mesh, progress=bar)
        self.runs = 0

    def run(self, n: int) -> Readout:
        source = dataclasses.replace(self.source, key=derive_key(self.source.key, Stream.LEVELS, self.runs), n=n)
        self.runs += 1
        return to_host(source.measure(self.recorder))


class _Allocation:
    """Runs the levels, and keeps the estimand's state."""

    def __init__(self, estimand: MultilevelLimit, make_level: Callable[[int], _LevelModel], max_level: int):
        self.estimand = estimand
        self.make_level = make_level
        self.max_level = max_level
        self.levels: list[_LevelModel] = []
        self.state: MultilevelState = estimand.init()

    def add_level(self, level: _LevelModel) -> None:
        self.levels.append(level)
        self.state = self.estimand.update(self.state, level.run(level.source.n))
        # A variance that rests on a few rare values, or on none, is no guide, and nor is that level's mean to the bias.
        while True:
            readout = self.state.readouts[-1]
            unknown = (readout.raised(Diagnostic.RARE_EVENT) | readout.raised(Diagnostic.NO_VARIATION)).any()
            if not unknown or readout.n >= _SEARCH_N:
                return
            self.grow(len(self.levels) - 1, min(8 * int(readout.n), _SEARCH_N))

    def grow(self, index: int, target_n: float) -> None:
        """Take one level toward so many evaluations."""
        level = self.levels[index]
        n = int(self.state.readouts[index].n)
        if level.nets:  # they cannot be added to, and improve too fast to predict, so they double afresh
            self.state = self.estimand.update(self.estimand.restart(self.state, index), level.run(2 * n), index)
        else:
            more = int(min(max(target_n - n, n / 8), 64 * n))
            self.state = self.estimand.update(self.state, level.run(more), index)

    def improve(self) -> bool:
        """Add a level or evaluations. Returns whether there was anything to do."""
        table = LevelTable.of(self.state)
        if not table.finite or not table.converges:
            return False
        allowed = self._working_tolerance(table)
        if (table.bias > _BIAS_SHARE * allowed).any() and len(self.levels) <= self.max_level:
            self._reduce_bias(table, allowed)
            return True
        return self._reduce_variance(table, allowed)

    def _working_tolerance(self, table: LevelTable) -> np.ndarray:
        """While a mean may be zero its relative tolerance is unknown, so the aim is to halve its error."""
        near_zero = self.estimand.is_near_zero(table)
        aim = self.estimand.t_quantile(table) * table.stderr / 2 if self.state.n < _N_TO_LEAVE_ZERO else np.inf
        allowed = self.estimand.tolerance(table)
        allowed = np.where(near_zero, np.maximum(allowed, aim), allowed)
        return np.where(allowed == 0, np.inf, allowed)  # an output that is always zero

    def _reduce_bias(self, table: LevelTable, allowed: np.ndarray) -> None:
        """Add a level, unless the last two are too noisy to tell whether one is needed."""
        clear_enough = np.maximum(abs(table.means[-2:]) / 3, _BIAS_SHARE * allowed / 4)
        noisy = (table.errors[-2:] > clear_enough).any(1) & (table.n[-2:] < _MOST_N)
        for index in (len(self.levels) - 2 + np.flatnonzero(noisy)).tolist():
            self.grow(index, 4 * table.n[index])
        if not noisy.any():
            self.add_level(self.make_level(len(self.levels)))

    def _reduce_variance(self, table: LevelTable, allowed: np.ndarray) -> bool:
        """Give each level its optimal number of evaluations. Returns whether any was short of it."""
        n = table.n
        bias = np.where(table.bias < _LARGEST_BIAS_SHARE * allowed, table.bias, _BIAS_SHARE * allowed)
        target_variance = ((allowed - bias) / self.estimand.t_quantile(table)) ** 2
        dims = np.array([level.source.dim for level in self.levels], float)
        costs = dims if dims[-1] > dims[0] else 2.0 ** np.arange(len(dims))
        variances = (table.errors**2 / target_variance).max(1) * n  # of the worst output, in units of its target
        optimal_n = 1.02 * np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
        short = (optimal_n > n) & ((table.errors**2).sum(0) > target_variance).any()

        # A level whose variance is in doubt gets more as well, while it is small or costs less than the rest have.
        doubted = np.array([thin_variance(readout.diagnostics).any() for readout in self.state.readouts])
        affordable = (n < _SEARCH_N) | (n * costs < (n * costs).sum() / 2)
        to_grow = (short | (doubted & affordable)) & (n < _MOST_N)
        for index in np.flatnonzero(to_grow).tolist():
            self.grow(index, optimal_n[index] if optimal_n[index] > n[index] else 2 * n[index])
        return bool(to_grow.any())
