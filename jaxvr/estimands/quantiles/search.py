"""Finding quantiles: a pilot sample, and then short runs that close in on them."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, tree_stop_gradient, xp
from jaxvr.estimands.mean.self_normalized import SelfNormalized, is_unnormalized, measure_rescaled
from jaxvr.estimands.quantiles import crossing
from jaxvr.estimands.quantiles.estimand import Probabilities, Quantile, QuantileState
from jaxvr.estimands.quantiles.recorders import Excess, Indicators, Normalized, Outcome, indicators
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.primitive import map_lanes
from jaxvr.ppf.domain import Domain, check_domain
from jaxvr.sampling.addressing import group_size
from jaxvr.sampling.generator import Stream, derive_key, draw_uniforms
from jaxvr.sampling.samplers import Sampler
from jaxvr.sources import preparation
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.long_run.simulation import LongRun, trace_long_run
from jaxvr.sources.long_run.snapshots import take_snapshots
from jaxvr.sources.long_run.source import Replications
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.sources.recorders import describe, with_repeats_counted
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced, uniforms_spec
from jaxvr.types import Arguments, ArrayLike, Model, NDArray, PyTree

INSIDE = Domain("strictly between 0 and 1", lambda q: (q > 0) & (q < 1))
_PILOT = 2**14  # values that are held and sorted, to start from and to find ties in
_SHORT_RUNS = 3
_EVENTS_IN_SHORT_RUN = 400  # values in the rarest tail
_FEW_REPLICATIONS = 16  # of a long run: the most in its pilot, and the least in a short run

Source = IndependentPoints | Replications


class QuantileSearch(abc.ABC):
    """The checked arguments of ``quantile`` or ``shortfall``, and the runs that find the quantiles."""

    model: PyTree  # what the recorders record
    probabilities: Probabilities
    full: Source
    short: Source
    last_pairs: int = crossing.PAIRS  # of marks, in the full run
    log_normalizer: Readout | None = None

    @abc.abstractmethod
    def evaluations(self, with_full_run: bool) -> int:
        """What a progress bar counts."""

    @abc.abstractmethod
    def pilot(self) -> crossing.SortedSample: ...

    def run(self, source: Source, recorder: Indicators | Excess, jumps: bool = False) -> Readout:
        """The recorder's means."""
        return source.measure(recorder, jumps=jumps)

    def completed(self, last: Readout) -> Readout:
        """The last run's readout, with what the runs before it add to the result."""
        return last

    def close_in(self, estimand: Quantile, source: Source) -> QuantileState:
        """The state after the short runs, each at marks closer around the quantiles than the last."""
        state = self.measure(estimand, estimand.init(), source)
        for _ in range(_SHORT_RUNS - 1):
            state = self.measure(estimand, estimand.refine(state, crossing.PAIRS), source)
        return state

    def measure(self, estimand: Quantile, state: QuantileState, source: Source) -> QuantileState:
        recorder = indicators(tree_stop_gradient(self.model), state.marks, self.probabilities.q)
        return estimand.update(state, self.run(source, recorder))


def start_search(
    key: Array,
    model: Model | LongRun,
    q: ArrayLike,
    n: float,
    dim: int | None,
    sampler: Sampler,
    args: Arguments,
    mesh: Mesh | None,
) -> QuantileSearch:
    if isinstance(model, LongRun):
        return _LongRunSearch(Replications.of_long_run(key, n, sampler, mesh), trace_long_run(model, dim, args), q)
    return _ModelSearch(key, model, q, n, dim, sampler, args, mesh)


@library_settings()
def _probabilities(q: ArrayLike, outputs: OutputLayout) -> Probabilities:
    return Probabilities(jnp.ravel(check_domain("q", q, INSIDE)), np.shape(q), outputs)


class _ModelSearch(QuantileSearch):
    """For a simulation that ends."""

    full: IndependentPoints
    short: IndependentPoints

    def __init__(
        self,
        key: Array,
        model: Model,
        q: ArrayLike,
        n: float,
        dim: int | None,
        sampler: Sampler,
        args: Arguments,
        mesh: Mesh | None,
    ):
        key = checks.key_words(key)
        traced, dim = preparation.check_and_trace("model", model, args, dim)
        n = checks.count("n", n)
        self.full = IndependentPoints(key, dim, n, sampler, mesh)
        self.model = traced
        self.spent: int | NDArray = 0  # evaluations so far
        if is_unnormalized(traced):
            self._normalize(traced)
        with library_settings():
            layouts = []
            jax.eval_shape(lambda model, u: layouts.append(Outcome.of(model(u)).layout), self.model, uniforms_spec(dim))
        self.probabilities = _probabilities(q, layouts[0])

        rarest = 0.0 if checks.is_traced(q) else float(np.min(np.minimum(q, 1 - np.asarray(q)), initial=1))
        short_n = int(min(n, max(n / 16, 2**16, _EVENTS_IN_SHORT_RUN / max(rarest, 1 / n))))
        self.short = dataclasses.replace(self.full, n=short_n)
        # Each mark costs time. With many points they lie so close that the curve is straight, and fewer will do.
        self.last_pairs = 2 if n * min(rarest, 2**-6) >= 2**20 else crossing.PAIRS

    @library_settings()
    def _normalize(self, model: Traced) -> None:
        """One run of an ``Unnormalized`` gives its log normalizer, with which it becomes a ``Weighted``."""

        def measure(rescaled: Model) -> Readout:
            return self.full.measure(preparation.TracedModel(rescaled), joint=True, jumps=True)

        means = measure_rescaled(model, self.full, measure)
        self.log_normalizer = canonicalize(SelfNormalized.of(None).read(means).log_normalizer)
        self.model = Normalized(model, *tree_stop_gradient((means.evidence.log_scale, jnp.log(means.mean[0]))))
        self.spent += means.n

    def evaluations(self, with_full_run: bool) -> int:
        return _SHORT_RUNS * self.short.evaluations + with_full_run * self.full.evaluations

    def pilot(self) -> crossing.SortedSample:
        key, dim = self.full.key, self.full.dim
        _, footprint = describe(preparation.TracedModel(self.model), uniforms_spec(dim))
        inputs = key, tree_stop_gradient(self.model)
        values, weights = map_lanes(_pilot_point, inputs, min(self.full.n, _PILOT), Cost(footprint), dim)
        self.spent += len(weights)
        return crossing.SortedSample.of(values.T, weights)

    def run(self, source: Source, recorder: Indicators | Excess, jumps: bool = False) -> Readout:
        """The recorder's means, with its centre added back."""
        readout = source.measure(recorder, jumps=jumps)
        self.spent += readout.n
        if recorder.centre is None:
            return readout
        centre = xp.broadcast_to(recorder.centre, readout.layout.shapes[0]).ravel()
        return dataclasses.replace(readout, mean=readout.mean + centre)

    def completed(self, last: Readout) -> Readout:
        """The last run's readout, with what the runs before it add to the result."""
        last = dataclasses.replace(last, log_normalizer=self.log_normalizer)
        return with_repeats_counted(last, self.model, self.spent - last.n)


def _pilot_point(backend: Backend, inputs: tuple[Array, Model], number: Array, dim: int) -> tuple[NDArray, Array]:
    """The values at one point of the pilot, and its weight."""
    key, model = inputs
    u = draw_uniforms(key, Stream.PROBE, dim, (np.uint32(0), number.astype(jnp.uint32)), backend.keep)
    outcome = Outcome.of(model(u))
    return outcome.values, jnp.exp(outcome.log_weight)


class _LongRunSearch(QuantileSearch):
    """For the steady state of a long run. Its short runs are as long as the full one, and have fewer replications."""

    model: TracedRun
    full: Replications
    short: Replications

    def __init__(self, source: Replications, run: TracedRun, q: ArrayLike):
        observation = run.observation_shapes
        if run.times is not None:
            if observation.reward is not None:
                raise TypeError(
                    "In continuous time a quantile is that of the Event's `rate`, by the time that it holds. A "
                    "`reward` has none: for a quantile over events, write a LongRun with a step for each and `steps`."
                )
            observation = observation.rate
        layouts = []
        with library_settings():
            jax.eval_shape(lambda observation: layouts.append(Outcome.of(observation).layout), observation)
        self.model = run
        self.probabilities = _probabilities(q, layouts[0])
        self.full = source
        fewest = _FEW_REPLICATIONS * group_size(source.sampler, run.dim)
        self.short = dataclasses.replace(source, n=min(source.n, max(source.n // 16, fewest)))

    def evaluations(self, with_full_run: bool) -> int:
        return _SHORT_RUNS * self.short.evaluations(self.model) + with_full_run * self.full.evaluations(self.model)

    def pilot(self) -> crossing.SortedSample:
        source = Replications(derive_key(self.full.key, Stream.PROBE), min(self.full.n, _FEW_REPLICATIONS))
        rows = take_snapshots(*source.prepare(self.model, jax.tree_util.Partial(_values_and_weight)), _PILOT)
        return crossing.SortedSample.of(jnp.asarray(rows[:-1].T), jnp.asarray(rows[-1]))


def _values_and_weight(observation: PyTree) -> Rows:
    outcome = Outcome.of(observation)
    return to_rows(jnp.append(outcome.values, jnp.exp(outcome.log_weight)))
