"""``quantile`` and ``shortfall``. Short runs close in on the quantiles, and one full run measures there."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, tree_stop_gradient, xp
from jaxvr.estimands.mean.estimand import MeanState
from jaxvr.estimands.mean.self_normalized import SelfNormalized, is_unnormalized, measure_rescaled
from jaxvr.estimands.protocol import answer
from jaxvr.estimands.quantiles import crossing, sensitivity
from jaxvr.estimands.quantiles.estimand import Probabilities, Quantile, QuantileState, Shortfall
from jaxvr.estimands.quantiles.recorders import Excess, Indicators, Normalized, Outcome, indicators
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.primitive import map_lanes
from jaxvr.ppf.domain import Domain, checked
from jaxvr.sampling.generator import Stream, draw_uniforms
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import preparation
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.progress import progress_bar
from jaxvr.sources.recorders import describe, with_repeats_counted
from jaxvr.stats.readout import Readout
from jaxvr.stats.result import Estimate
from jaxvr.tracing.programs import Traced, uniforms_spec
from jaxvr.types import Arguments, ArrayLike, Model, NDArray

INSIDE = Domain("strictly between 0 and 1", lambda q: (q > 0) & (q < 1))
_PILOT = 2**14  # values that are held and sorted, to start from and to find ties in
_SHORT_RUNS = 3
_EVENTS_IN_SHORT_RUN = 400  # values in the rarest tail


def quantile(
    key: Array,
    model: Model,
    q: ArrayLike,
    *,
    n: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
    jumps: bool = True,
) -> Estimate:
    """Estimate a quantile, or value at risk: the least x with P[model(u, *args) ≤ x] ≥ q.

    The confidence interval is where that of the probability crosses q. Controls and weights act on the probability.
    Memory does not grow with n. Finding the place takes up to three more runs of a part of the points, and for a model
    that is a callback the result's ``n`` counts them. The quantile has its true derivative.

    Args:
        key: a JAX random key.
        model: as for ``estimate``, with real values.
        q: a probability strictly between 0 and 1, or an array of them.
        n: the number of evaluations in the full run.
        dim: as for ``estimate``.
        sampler: as for ``estimate``.
        args: as for ``estimate``.
        mesh: as for ``estimate``.
        progress: whether to show a progress bar.
        jumps: whether the derivative includes the boundary terms of the model's discontinuities. If not, it is the
            mean of the pathwise derivative among the outcomes at the quantile.

    Returns:
        An ``Estimate`` in which each leaf has q's shape in front of its own. Its ``variance_reduction`` is that of
        the probability.

    Example:
        >>> import jax, jaxvr as vr
        >>> est = vr.quantile(jax.random.key(0), lambda u: vr.ppf.normal(u[0]), 0.9, dim=1, n=200_000)
        >>> round(float(est.mean), 1)
        1.3

    References:
        Woodruff (1952), "Confidence intervals for medians and other position measures", JASA 47.
    """
    search = _Search(key, model, q, n, dim, sampler, args, mesh)
    checks.switch("jumps", jumps)
    needs_full_run = search.short.n < search.full.n
    with library_settings(), progress_bar(search.evaluations(needs_full_run), progress) as bar:
        differentiate = functools.partial(
            sensitivity.with_derivative, source=search.full, model=search.model, q=search.probabilities.q, jumps=jumps
        )
        estimand = Quantile(search.probabilities, search.pilot(), differentiate)
        state = search.close_in(estimand, dataclasses.replace(search.short, progress=bar))
        if needs_full_run:
            state = estimand.refine(state, search.last_pairs)
            state = search.measure(estimand, state, dataclasses.replace(search.full, progress=bar))
        return estimand.finalize(state._replace(tails=MeanState(search.completed(state.tails.require()))))


def shortfall(
    key: Array,
    model: Model,
    q: ArrayLike,
    *,
    n: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
    jumps: bool = True,
) -> Estimate:
    """Estimate the expected shortfall (CVaR): the mean of the highest 1 − q of the outcomes.

    That is x + E[(Y − x)⁺]/(1 − q), with x the q-quantile. An error in x is of second order here, so the gradient in
    ``args`` is the true one. For the lowest outcomes, negate the model.

    Args:
        key: a JAX random key.
        model: as for ``estimate``, with real values.
        q: a probability strictly between 0 and 1, or an array of them.
        n: the number of evaluations in the full run.
        dim: as for ``estimate``.
        sampler: as for ``estimate``.
        args: as for ``estimate``.
        mesh: as for ``estimate``.
        progress: whether to show a progress bar.
        jumps: as for ``estimate``.

    Returns:
        An ``Estimate`` in which each leaf has q's shape in front of its own.

    Example:
        >>> import jax, jaxvr as vr
        >>> round(float(vr.shortfall(jax.random.key(0), lambda u: u[0], 0.9, dim=1, n=50_000).mean), 2)
        0.95

    References:
        Rockafellar and Uryasev (2000), "Optimization of conditional value-at-risk", Journal of Risk 2.
    """
    search = _Search(key, model, q, n, dim, sampler, args, mesh)
    probabilities = search.probabilities
    with library_settings(), progress_bar(search.evaluations(with_full_run=True), progress) as bar:
        of_quantiles = Quantile(probabilities, search.pilot())
        state = search.close_in(of_quantiles, dataclasses.replace(search.short, progress=bar))
        located = tree_stop_gradient(of_quantiles.locate(state))
        # Where x is an atom, an error in it is of first order after all, so it must move with the atom.
        x = sensitivity.with_derivative(located.x, search.full, search.model, probabilities.q, atoms_only=True)
        source = dataclasses.replace(search.full, progress=bar)
        excess = Excess(search.model, x, probabilities.q)
        if search.log_normalizer is not None:
            first_pass = search.run(search.full, tree_stop_gradient(excess))
            excess = excess._replace(centre=first_pass.mean.reshape(x.shape))
        readout = search.completed(search.run(source, excess, jumps))
        return answer(Shortfall(probabilities, located._replace(x=x)), readout)


class _Search:
    """The checked arguments of either call, and the runs that find the quantiles."""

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
        self.model: Model = traced
        self.log_normalizer: Readout | None = None
        self.spent: int | NDArray = 0  # evaluations so far
        if is_unnormalized(traced):
            self._normalize(traced)
        with library_settings():
            layouts = []
            jax.eval_shape(lambda model, u: layouts.append(Outcome.of(model(u)).layout), self.model, uniforms_spec(dim))
            self.probabilities = Probabilities(jnp.ravel(checked("q", q, INSIDE)), np.shape(q), layouts[0])

        rarest = 0.0 if checks.is_traced(q) else float(np.min(np.minimum(q, 1 - np.asarray(q)), initial=1))
        short_n = int(min(n, max(n / 16, 2**16, _EVENTS_IN_SHORT_RUN / max(rarest, 1 / n))))
        self.short = dataclasses.replace(self.full, n=short_n)
        # Each mark costs time. In a long run they lie so close that the curve is straight, and fewer will do.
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

    def close_in(self, estimand: Quantile, source: IndependentPoints) -> QuantileState:
        """The state after the short runs, each at marks closer around the quantiles than the last."""
        state = self.measure(estimand, estimand.init(), source)
        for _ in range(_SHORT_RUNS - 1):
            state = self.measure(estimand, estimand.refine(state, crossing.PAIRS), source)
        return state

    def measure(self, estimand: Quantile, state: QuantileState, source: IndependentPoints) -> QuantileState:
        recorder = indicators(tree_stop_gradient(self.model), state.marks, self.probabilities.q)
        return estimand.update(state, self.run(source, recorder))

    def run(self, source: IndependentPoints, recorder: Indicators | Excess, jumps: bool = False) -> Readout:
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
