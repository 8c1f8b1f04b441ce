"""The sum of the levels' means, with the bias that the levels still to come would remove."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxvr.arrays import canonicalize
from jaxvr.estimands.mean.estimand import Mean, MeanState
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.multilevel_result import Multilevel, to_multilevel
from jaxvr.stats.sums.count import Count
from jaxvr.types import NDArray

_TINY = 1e-300
_CLEAR_OF_ZERO = 4  # standard errors, beyond which a mean can set a relative tolerance


class MultilevelState(NamedTuple):
    levels: tuple[MeanState, ...]
    n: int  # all evaluations, those of runs that were replaced too

    @property
    def readouts(self) -> list[Readout]:
        return [level.require() for level in self.levels]


class LevelTable(NamedTuple):
    """The levels' figures in double precision, with a row for each level and a column for each output."""

    means: np.ndarray
    errors: np.ndarray
    n: np.ndarray  # one for each level
    df: float  # of the sum, by Satterthwaite's formula, for the output that has the fewest

    @classmethod
    def of(cls, state: MultilevelState) -> "LevelTable":
        levels = state.readouts
        if len({(level.layout.tree, level.layout.shapes, level.layout.complex) for level in levels}) > 1:
            raise ValueError("All levels must return values of one structure, real or complex alike.")
        means = np.array([level.mean for level in levels], float)
        errors = np.array([level.stderr for level in levels], float)
        df = np.array([float(level.df) for level in levels])
        shares = errors**2 / np.maximum((errors**2).sum(0), _TINY)
        total_df = np.minimum(1 / np.maximum((shares**2 / df[:, None]).sum(0), _TINY), df.sum())
        return cls(means, errors, np.array([float(level.n) for level in levels]), total_df.min())

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.means + self.errors).all())

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt((self.errors**2).sum(0))

    @property
    def corrections(self) -> np.ndarray:
        """How large each correction may be, given its error."""
        return np.hypot(self.means, self.errors)[1:]

    @property
    def bias(self) -> np.ndarray:
        """The sum of the corrections still to come, if they go on falling as these have."""
        fall = 2 ** np.clip(_decay_rate(self.corrections), 0.5, 2)
        return np.maximum(self.corrections[-1], self.corrections[-2] / fall) / (fall - 1)

    @property
    def converges(self) -> bool:
        """Whether the corrections and their variances are not plainly failing to shrink."""
        means, errors, n, _ = self
        if len(means) < 5:
            return True
        variances = errors[1:] ** 2 * n[1:, None]
        variance_is_stuck = (_decay_rate(variances) < 0.1) & (variances[-1] > 0)
        mean_is_stuck = (_decay_rate(self.corrections) < 0.1) & (abs(means[-1]) > 4 * errors[-1])
        # Near a barrier they start to fall late. But they are then smaller than the value, as uncoupled ones are not.
        coupled = variances[-1] < errors[0] ** 2 * n[0] / 2
        too_early_to_tell = (len(means) < 8) | (errors[-4:] > abs(means[-4:]) / 20).any(0)
        return not ((variance_is_stuck | mean_is_stuck) & ~(coupled & too_early_to_tell)).any()


def _decay_rate(sizes: np.ndarray) -> np.ndarray:
    """By what power of 2 they fall at each level, for each output; from the last four."""
    logs = np.log2(np.maximum(sizes[-4:], _TINY))
    return -np.polyfit(np.arange(len(logs)), logs, 1)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class MultilevelLimit:
    """The limit of the levels' sum, to a half-width at ``level`` within max(atol, rtol·|mean|), bias included."""

    atol: NDArray
    rtol: NDArray
    level: float

    def init(self) -> MultilevelState:
        return MultilevelState((), 0)

    def update(self, state: MultilevelState, readout: Readout, index: int | None = None) -> MultilevelState:
        """Take in a run of the level with this index, or else the first run of a new level."""
        before = (MeanState(None),) * (len(state.levels) if index is None else index)
        return self.merge(state, MultilevelState((*before, MeanState(readout)), int(readout.n)))

    def merge(self, *states: MultilevelState) -> MultilevelState:
        depth = max(len(state.levels) for state in states)
        levels = tuple(
            Mean().merge(*(state.levels[index] for state in states if index < len(state.levels)))
            for index in range(depth)
        )
        return MultilevelState(levels, sum(state.n for state in states))

    def restart(self, state: MultilevelState, index: int) -> MultilevelState:
        """The state without one level's runs, which still count in n."""
        return state._replace(levels=(*state.levels[:index], MeanState(None), *state.levels[index + 1 :]))

    def t_quantile(self, table: LevelTable) -> float:
        return special.stdtrit(table.df, (1 + self.level) / 2)

    def tolerance(self, table: LevelTable) -> np.ndarray:
        return np.maximum(self.atol, self.rtol * abs(table.means.sum(0)))

    def is_near_zero(self, table: LevelTable) -> np.ndarray:
        """For each output, whether its tolerance is relative to a mean that cannot yet be told from zero."""
        return (self.atol == 0) & (abs(table.means.sum(0)) < _CLEAR_OF_ZERO * table.stderr)

    def finalize(self, state: MultilevelState) -> Multilevel:
        table = LevelTable.of(state)
        levels = state.readouts
        first = levels[0]
        stderr = table.stderr
        bias = table.bias if table.finite else 0 * stderr
        half_width = self.t_quantile(table) * stderr
        # An interval takes the hypotenuse of the noise and the rounding, and should take the sum of noise and bias.
        rounding = np.hypot(np.sqrt(bias * (2 * half_width + bias)), sum(level.rounding for level in levels))
        shares = table.errors / np.maximum(stderr, _TINY)
        groups = functools.reduce(operator.add, (level.evidence.groups for level in levels))
        total = Readout(
            mean=table.means.sum(0),
            stderr=stderr,
            df=np.asarray(table.df),
            alpha=None,
            variance_reduction=np.nan * stderr,
            rounding=rounding,
            skew=np.sum([level.skew * share**3 for level, share in zip(levels, shares, strict=True)], 0),
            unseen=0 * bias,
            growth=first.growth,
            diagnostics={},
            evidence=first.evidence._replace(groups=groups, n=Count(state.n)),
            layout=dataclasses.replace(first.layout, derived=True, weights=False),
        )
        total = total.flag(self._diagnose(levels, table, half_width + bias))
        return to_multilevel(*canonicalize((total, bias)), tuple(Mean().finalize(level) for level in state.levels))

    def _diagnose(self, levels: list[Readout], table: LevelTable, width: np.ndarray) -> dict[Diagnostic, bool]:
        """What spoils one level spoils the sum. But a correction may well be constant."""
        flags = dict.fromkeys(levels[0].diagnostics, False)
        flags |= {key: True for level in levels for key, raised in level.diagnostics.items() if raised.any()}
        flags[Diagnostic.NO_VARIATION] = all(level.raised(Diagnostic.NO_VARIATION).any() for level in levels)
        diverges = table.finite and not table.converges
        too_wide = (width > 1.001 * self.tolerance(table)) & (not diverges)
        near_zero = self.is_near_zero(table)
        flags[Diagnostic.LEVELS_DIVERGE] = diverges
        flags[Diagnostic.MAX_LEVEL] = bool((too_wide & ~near_zero).any())
        if (too_wide & near_zero).any():
            flags[Diagnostic.ZERO_MEAN] = True
        return flags
