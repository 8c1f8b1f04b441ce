"""The difference between the means of two systems, or between a statistic of each."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import xp
from jaxvr.estimands.comparisons.pairs import ModelPair
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from jaxvr.files import FilePath
from jaxvr.numerics import safe_divide, safe_sqrt
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.checkpoints import checkpointing
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.readout import Readout
from jaxvr.stats.result import Estimate
from jaxvr.stats.rows import Rows
from jaxvr.stats.statistic import delta_method
from jaxvr.types import Alpha, Arguments, Model, PyTree, StatisticFunction


def compare(
    key: Array,
    model_a: Model,
    model_b: Model,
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
    key = checks.key_words(key)
    pair = ModelPair.of(model_a, model_b, dim, args, common)
    source = IndependentPoints(key, pair.dim, checks.count("n", n), sampler, mesh, 1 if common else 2, progress)
    with checkpointing(checkpoint):
        if statistic is None:
            return answer(Mean(), source.measure(_Differences(pair), alpha=alpha, jumps=jumps))
        estimand = DifferenceOfStatistics(_OfEachSystem(checks.function("statistic", statistic)))
        return answer(estimand, source.measure(_BothValues(pair), alpha=alpha, joint=True, jumps=jumps))


class _Differences(NamedTuple):
    """Records b − a. The rows of a and of b follow it, to measure the gain."""

    pair: ModelPair

    def rows(self, u: Array) -> Rows:
        a, b = self.pair.evaluate(u)
        discrete = tuple(x and y for x, y in zip(a.layout.discrete, b.layout.discrete, strict=True))
        layout = dataclasses.replace(a.layout, discrete=discrete, compared=True)
        value_a = a.values
        value_b = b.values
        return _with_controls_of_both(a, b, [value_b - value_a, value_a, value_b], layout)


class _BothValues(NamedTuple):
    """Records the pair (a, b)."""

    pair: ModelPair

    def rows(self, u: Array) -> Rows:
        a, b = self.pair.evaluate(u)
        layout = OutputLayout(
            tree=jax.tree_util.treedef_tuple([a.layout.tree, b.layout.tree]),
            shapes=a.layout.shapes + b.layout.shapes,
            discrete=a.layout.discrete + b.layout.discrete,
            complex=a.layout.complex + b.layout.complex,
            controls=None,
            weighted=a.layout.weighted or b.layout.weighted,
        )
        return _with_controls_of_both(a, b, [a.values, b.values], layout)


def _with_controls_of_both(a: Rows, b: Rows, values: list[Array], layout: OutputLayout) -> Rows:
    q_a = a.layout.q
    q_b = b.layout.q
    z = jnp.concatenate([a.z[:q_a], b.z[:q_b], *values])
    nothing = jnp.zeros(len(z) - q_a - q_b, a.subtracted.dtype)
    subtracted = jnp.concatenate([a.subtracted[:q_a], b.subtracted[:q_b], nothing])
    return Rows(z, subtracted, dataclasses.replace(layout, controls=(q_a + q_b,) if q_a + q_b else None))


@dataclasses.dataclass(frozen=True)
class _OfEachSystem:
    """A statistic of a's means, and the same of b's."""

    statistic: StatisticFunction

    def __call__(self, means: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return self.statistic(means[0]), self.statistic(means[1])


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
