"""Two long runs on common random numbers, whose rows are combined into one record."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import xp
from jaxvr.numerics import float_dtype
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sources.boundary_terms import BoundaryFinder, BoundaryTerms
from jaxvr.sources.long_run.chain import PerReplication
from jaxvr.sources.long_run.event_loop import TimeAverages
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.stats.records.estimated_means import with_plain_means
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced, trace, uniforms_spec
from jaxvr.types import PyTree

# From the rows of a and of b to the rows that are recorded. It is linear, and acts along the first axis.
Combination = Callable[[Rows, Rows], Rows]


def join_in_steps(a: TracedRun, b: TracedRun, common: bool) -> TracedRun:
    """One run in discrete time that steps both, and observes the pair of their observations.

    Without ``common`` random numbers, b reads a second vector of uniforms that follows a's.
    """
    dim = a.dim if common else 2 * a.dim

    def step_both(steps: tuple[Traced, Traced], _: None, states: tuple[PyTree, PyTree], u: Array) -> PyTree:
        state_a, observation_a = steps[0](states[0], u[: a.dim])
        state_b, observation_b = steps[1](states[1], u[-b.dim :])
        return (state_a, state_b), (observation_a, observation_b)

    def start_both(starts: tuple[PerReplication, PerReplication], _: None, words: Array) -> PyTree:
        words_b = words if common else derive_key(words, Stream.START, 1)
        return starts[0].drawn_with(words), starts[1].drawn_with(words_b)

    step = trace(step_both, (a.step, b.step), None, (a.state_shapes, b.state_shapes), uniforms_spec(dim))
    starts: PyTree = a.start.source, b.start.source
    if any(isinstance(start, Traced) for start in starts):
        starts = trace(start_both, (a.start, b.start), None, jax.ShapeDtypeStruct((2,), jnp.uint32))
    return dataclasses.replace(a, step=step, start=PerReplication(starts, False, Stream.START), dim=dim)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CombinedObservations:
    """Reads the observation of a run from ``join_in_steps``."""

    combine: Combination

    def __call__(self, observations: tuple[PyTree, PyTree]) -> Rows:
        return self.combine(*(to_rows(with_plain_means(observation)) for observation in observations))


@dataclasses.dataclass(frozen=True)
class TimedPair:
    """Two runs in continuous time. Each has a clock of its own, so they are combined only as time averages.

    Event j of each reads the same uniforms. The job's chain is a's, with b's as its ``partner``.
    """

    a: RunPlan
    b: RunPlan
    combine: Combination

    @property
    def layout(self) -> OutputLayout:
        return self.rows(*(np.zeros(plan.layout.rows, float_dtype()) for plan in (self.a, self.b))).layout

    def rows(self, a: PyTree, b: PyTree, control_means: PyTree = None) -> Rows:
        """Combine two arrays that have the rows along their first axis."""
        if control_means is None:
            control_means = np.zeros(len(a), float_dtype()), np.zeros(len(b), float_dtype())
        return self.combine(Rows(a, control_means[0], self.a.layout), Rows(b, control_means[1], self.b.layout))

    def join(self, a: TimeAverages, b: TimeAverages) -> TimeAverages:
        control_means = a.control_means[:, 0, 0], b.control_means[:, 0, 0]
        rows = self.rows(a.averages.swapaxes(0, 1), b.averages.swapaxes(0, 1), control_means)
        return TimeAverages(
            averages=rows.z.swapaxes(0, 1),
            events=a.events + b.events,
            control_means=xp.broadcast_to(rows.subtracted[:, None, None], (len(rows.z), *a.events.shape)),
            failures=a.failures | b.failures,
            horizon=xp.minimum(a.horizon, b.horizon),
        )


@dataclasses.dataclass(frozen=True)
class FinderInPair:
    """The ``BoundaryFinder`` of one run of a ``TimedPair``: a's if ``index`` is 0, and b's if it is 1."""

    finder: BoundaryFinder
    pair: TimedPair
    index: int

    def first_order(self, operands: PyTree, moving: PyTree) -> BoundaryTerms:
        terms = self.finder.first_order(operands, moving)
        of_one = terms.surrogate
        if of_one is None:
            return terms

        def surrogate(operands: PyTree) -> Array:
            both = [jnp.zeros(plan.layout.rows, float_dtype()) for plan in (self.pair.a, self.pair.b)]
            both[self.index] = of_one(operands)
            rows = self.pair.rows(*both)
            return rows.z[: rows.layout.q + rows.layout.p]

        return terms._replace(surrogate=surrogate)

    def second_order(self, operands: PyTree, first: PyTree, second: PyTree, fits: bool) -> BoundaryTerms:
        """A long run's finder estimates nothing here, so there are no rows to combine."""
        return self.finder.second_order(operands, first, second, fits)
