"""``quantile`` and ``shortfall``. Short runs close in on the quantiles, and one full run measures there."""

import dataclasses
import functools

from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings, tree_stop_gradient
from jaxvr.estimands.mean.estimand import MeanState
from jaxvr.estimands.protocol import answer
from jaxvr.estimands.quantiles import sensitivity
from jaxvr.estimands.quantiles.estimand import Quantile, Shortfall
from jaxvr.estimands.quantiles.recorders import Excess
from jaxvr.estimands.quantiles.search import start_search
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.execution.progress import progress_bar
from jaxvr.sources.long_run.simulation import LongRun
from jaxvr.stats.results.result import Estimate
from jaxvr.types import Arguments, ArrayLike, Model


def quantile(
    key: Array,
    model: Model | LongRun,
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
        model: as for ``estimate``, with real values. For a ``LongRun`` it is the observation in steady state, or in
            continuous time the ``rate`` by the time that it holds.
        q: a probability strictly between 0 and 1, or an array of them.
        n: the number of evaluations in the full run, or of replications of a ``LongRun``.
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
    search = start_search(key, model, q, n, dim, sampler, args, mesh)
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
    model: Model | LongRun,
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
        model: as for ``estimate``, with real values. For a ``LongRun`` it is the observation in steady state, or in
            continuous time the ``rate`` by the time that it holds.
        q: a probability strictly between 0 and 1, or an array of them.
        n: the number of evaluations in the full run, or of replications of a ``LongRun``.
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
    search = start_search(key, model, q, n, dim, sampler, args, mesh)
    probabilities = search.probabilities
    with library_settings(), progress_bar(search.evaluations(with_full_run=True), progress) as bar:
        of_quantiles = Quantile(probabilities, search.pilot())
        state = search.close_in(of_quantiles, dataclasses.replace(search.short, progress=bar))
        located = tree_stop_gradient(of_quantiles.locate(state))
        # Where x is an atom, an error in it is of first order after all, so it must move with the atom.
        x = sensitivity.with_derivative(located, search.full, search.model, probabilities.q, atoms_only=True)
        source = dataclasses.replace(search.full, progress=bar)
        excess = Excess(search.model, x, probabilities.q)
        if search.log_normalizer is not None:
            first_pass = search.run(search.full, tree_stop_gradient(excess))
            excess = excess._replace(centre=first_pass.mean.reshape(x.shape))
        readout = search.completed(search.run(source, excess, jumps))
        return answer(Shortfall(probabilities, located._replace(x=x)), readout)
