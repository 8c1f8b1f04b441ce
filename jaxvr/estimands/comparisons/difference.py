"""The difference between the means of two systems, or between a statistic of each."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import xp
from jaxvr.estimands.comparisons.pairs import ModelPair, check_alike, dimensions_of_runs
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.files import FilePath
from jaxvr.numerics import safe_divide, safe_sqrt
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.execution.checkpoints import checkpointing
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.long_run.simulation import LongRun, are_long_runs, trace_side_by_side
from jaxvr.sources.long_run.source import Replications
from jaxvr.stats.analysis.statistic import delta_method
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import Rows
from jaxvr.stats.results.result import Estimate
from jaxvr.types import Alpha, Arguments, Model, PyTree, StatisticFunction


def compare(
    key: Array,
    model_a: Model | LongRun,
    model_b: Model | LongRun,
    *,
    n: float,
    dim: int | tuple[int, int] | None = None,
    common: bool = True,
    sampler: Sampler = CRUDE,
    alpha: Alpha = "regression",
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
    statistic: StatisticFunction | None = None,
    jumps: bool = True,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate E[b] − E[a] with common random numbers.

    Var[b − a] = Var[a] + Var[b] − 2·Cov[a, b], so the variance falls when both systems respond alike to one point.

    For two ``LongRun``s it is the difference of their steady-state means, from n replications of each. Step j of both
    reads the same uniforms, and both run as long as the longer. The warm-up is chosen, and the initial bias is checked,
    on the difference.

    Args:
        key: a JAX random key.
        model_a: the system to compare against.
        model_b: the other system, whose value has the same structure. The controls of both are used, a's first.
        n: the number of evaluations of each model.
        dim: the number of uniforms, or a pair with one for each model. Each reads that many leading coordinates.
        common: whether both models read the same point. If not, they are independent.
        sampler: as for ``estimate``.
        alpha: as for ``estimate``.
        args: further arguments, of both models.
        mesh: as for ``estimate``.
        progress: as for ``estimate``.
        statistic: a function of one system's means. The result is then statistic(E[b]) − statistic(E[a]).
        jumps: as for ``estimate``.
        checkpoint: as for ``estimate``.

    Returns:
        An ``Estimate`` of the difference. Its ``variance_reduction`` is against independent crude sampling.

    Example:
        >>> import jax, jaxvr as vr
        >>> est = vr.compare(jax.random.key(0), lambda u: u[0], lambda u: 1.1 * u[0], dim=1, n=100_000)
        >>> round(float(est.mean), 2), round(float(est.variance_reduction))
        (0.05, 221)

    References:
        Glasserman and Yao (1992), "Some guidelines and guarantees for common random numbers", Management Science 38.
    """
    estimand = Mean()
    combine = _difference_rows
    if statistic is not None:
        estimand = DifferenceOfStatistics(_OfEachSystem(checks.function("statistic", statistic)))
        combine = _first_and_difference_rows

    if are_long_runs([model_a, model_b]):
        runs = cast(list[LongRun], [model_a, model_b])
        replications = Replications.of_long_run(key, n, sampler, mesh, progress)
        a, b = trace_side_by_side(runs, dimensions_of_runs(dim, runs), args)
        with checkpointing(checkpoint):
            means = replications.measure_pair(
                a, b, combine, common=bool(common), alpha=alpha, joint=estimand.joint, jumps=jumps
            )
        return answer(estimand, means)

    key = checks.key_words(key)
    pair = ModelPair.of(cast(Model, model_a), cast(Model, model_b), dim, args, common)
    source = IndependentPoints(key, pair.dim, checks.count("n", n), sampler, mesh, 1 if common else 2, progress)
    with checkpointing(checkpoint):
        return answer(
            estimand, source.measure(_Combined(pair, combine), alpha=alpha, joint=estimand.joint, jumps=jumps)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Combined:
    """Records what ``combine`` makes of the rows of both models."""

    pair: ModelPair
    combine: Callable[[Rows, Rows], Rows] = dataclasses.field(metadata={"static": True})

    def rows(self, u: Array) -> Rows:
        return self.combine(*self.pair.evaluate(u))


def _difference_rows(a: Rows, b: Rows) -> Rows:
    """b − a. The rows of a and of b follow it, to measure the gain."""
    check_alike(a.layout, b.layout)
    discrete = tuple(x and y for x, y in zip(a.layout.discrete, b.layout.discrete, strict=True))
    layout = dataclasses.replace(a.layout, discrete=discrete, compared=True)
    return _with_controls_of_both(a, b, [b.values - a.values, a.values, b.values], layout)


def _first_and_difference_rows(a: Rows, b: Rows) -> Rows:
    """The pair (a, b − a). A difference shows a long run's initial bias far more clearly than b alone would."""
    check_alike(a.layout, b.layout)
    discrete = tuple(x and y for x, y in zip(a.layout.discrete, b.layout.discrete, strict=True))
    layout = OutputLayout(
        tree=jax.tree_util.treedef_tuple([a.layout.tree, b.layout.tree]),
        shapes=a.layout.shapes + b.layout.shapes,
        discrete=a.layout.discrete + discrete,
        complex=a.layout.complex + b.layout.complex,
        controls=None,
        weighted=a.layout.weighted or b.layout.weighted,
    )
    return _with_controls_of_both(a, b, [a.values, b.values - a.values], layout)


def _with_controls_of_both(a: Rows, b: Rows, values: list[Array], layout: OutputLayout) -> Rows:
    q_a = a.layout.q
    q_b = b.layout.q
    z = xp.concatenate([a.z[:q_a], b.z[:q_b], *values])
    nothing = xp.zeros_like(a.subtracted, shape=len(z) - q_a - q_b)
    subtracted = xp.concatenate([a.subtracted[:q_a], b.subtracted[:q_b], nothing])
    return Rows(z, subtracted, dataclasses.replace(layout, controls=(q_a + q_b,) if q_a + q_b else None))


@dataclasses.dataclass(frozen=True)
class _OfEachSystem:
    """A statistic of a's means and the same of b's, from a's means and the differences."""

    statistic: StatisticFunction

    def __call__(self, means: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        of_a, difference = means
        return self.statistic(of_a), self.statistic(jax.tree.map(jnp.add, of_a, difference))


@dataclasses.dataclass(frozen=True)
class DifferenceOfStatistics(Mean):
    """The second less the first of the pair that ``statistic`` gives."""

    def read(self, means: Readout) -> Readout:
        assert self.statistic is not None
        of_each = self.statistic
        difference = delta_method(means, lambda both: jax.tree.map(lambda a, b: b - a, *of_each(both)))
        apart = delta_method(means, of_each)
        crude_errors = (apart.stderr * safe_sqrt(apart.variance_reduction)).reshape(2, -1)
        gain = safe_divide(xp.hypot(crude_errors[0], crude_errors[1]), difference.stderr) ** 2
        return dataclasses.replace(difference, variance_reduction=gain)
