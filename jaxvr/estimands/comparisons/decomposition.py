"""How common random numbers and antithetic pairs act on a difference, alone and together."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.estimands.comparisons.pairs import ModelPair
from jaxvr.estimands.mean.estimand import MeanState, PooledMeans
from jaxvr.estimands.protocol import answer
from jaxvr.numerics import ceil_div
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.stats.diagnostics import Diagnostic, Diagnostics, explain, none_raised
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.stats.sums import moments
from jaxvr.tracing import compiling
from jaxvr.types import Arguments, Model, NDArray

_DESIGNS = ("neither", "common", "antithetic", "both")
_TERMS = ("variance", "antithetic", "common", "cross")
_PAIRS = list(itertools.combinations(range(4), 2))  # among (A₁, B₁, A₂, B₂)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Decomposition:
    """What ``decompose`` gives. Here Aᵢ = fᵢ(U) and Bᵢ = fᵢ(1 − U), where system 1 is a and system 2 is b.

    Attributes:
        covariance: the 4 × 4 covariance matrix of (A₁, B₁, A₂, B₂).
        terms: the four parts of Var[(A₂ + B₂)/2 − (A₁ + B₁)/2] under both methods, each with its sign:
            ``"variance"``, ``"antithetic"``, ``"common"`` and ``"cross"``.
        variances: for ``"neither"``, ``"common"``, ``"antithetic"`` and ``"both"``, n × the variance of
            ``compare`` with n evaluations of each system.
        ok: a boolean array, false when ``warnings`` has something to say.

    Example:
        >>> import jax, jaxvr as vr
        >>> result = vr.decompose(jax.random.key(0), lambda u: u[0], lambda u: 2 * u[0], dim=1, n=100_000)
        >>> round(12 * float(result.variances["common"]), 1)
        1.0
    """

    covariance: Array
    terms: dict[str, Array]
    variances: dict[str, Array]
    ok: NDArray
    _diagnostics: Diagnostics

    @property
    def best(self) -> str:
        """The design with the least variance."""
        return min(_DESIGNS, key=lambda design: float(self.variances[design]))

    @property
    def warnings(self) -> list[str]:
        """Why ``ok`` is false, in plain sentences."""
        return explain(self._diagnostics, self.ok)

    def __repr__(self) -> str:
        if not isinstance(self.ok, jax.Array) or checks.is_traced(self) or self.ok.ndim:
            return f"Decomposition(terms={self.terms}, variances={self.variances})"
        lines = ["Terms of Var D under common numbers and pairs"]
        lines += [f"  {name:<11}{self.terms[name]:>+12.5g}" for name in _TERMS]
        lines.append("Variance at equal cost")
        for design in _DESIGNS:
            mark = "  best" if design == self.best else ""
            lines.append(f"  {design:<11}{self.variances[design]:>12.5g}{mark}")
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])


def decompose(
    key: Array,
    model_a: Model,
    model_b: Model,
    *,
    n: float,
    dim: int | tuple[int, int] | None = None,
    args: Arguments = (),
    progress: bool = False,
) -> Decomposition:
    """Measure how common random numbers and antithetic pairs act on the variance of b − a.

    Each can help alone while the two together do worse than the better one. Controls are left out.

    Args:
        key: a JAX random key.
        model_a: a system with one number as its value.
        model_b: the other system.
        n: the number of evaluations of each model.
        dim: as for ``compare``.
        args: further arguments, of both models.
        progress: whether to show a progress bar.

    Returns:
        A ``Decomposition``, whose ``best`` names the design with the least variance.

    Example:
        >>> import jax, jaxvr as vr
        >>> vr.decompose(jax.random.key(0), lambda u: u[0] ** 2, lambda u: u[0] ** 2 + u[0], dim=1, n=10_000).best
        'both'

    References:
        Kleijnen (1975), "Antithetic variates, common random numbers and optimal computer time allocation in
        simulation", Management Science 21.
    """
    key = checks.key_words(key)
    pair = ModelPair.of(model_a, model_b, dim, args)
    source = IndependentPoints(key, pair.dim, ceil_div(checks.count("n", n), 2), progress=progress)
    return answer(_VarianceByDesign(), source.measure(_Contrasts(pair)))


class _Contrasts(NamedTuple):
    """Records the four values, their six differences, and the three designs' own contrasts."""

    pair: ModelPair

    def rows(self, u: Array) -> Rows:
        first_at_u, second_at_u = self.pair.evaluate(u)
        first_mirrored, second_mirrored = self.pair.evaluate(1 - u)
        if first_at_u.layout.p != 1:
            raise ValueError("`decompose` needs models with one number as their value. Take one output at a time.")
        values = [rows.z[-1] for rows in (first_at_u, first_mirrored, second_at_u, second_mirrored)]
        a1, b1, a2, b2 = values
        differences = [values[i] - values[j] for i, j in _PAIRS]
        # Each design is measured directly: as a sum of terms it would cancel when the systems are close.
        designs = [(a1 + b1) / 2, (a2 + b2) / 2, (a2 - a1) / 2 + (b2 - b1) / 2]
        return to_rows(jnp.stack(values + differences + designs))


class _VarianceByDesign(PooledMeans):
    """The estimand of ``decompose``."""

    @library_settings()
    def finalize(self, state: MeanState) -> Decomposition:
        return _decomposition(state.require())


@compiling.jit
def _decomposition(contrasts: Readout) -> Decomposition:
    variance = jnp.asarray(contrasts.stderr**2 * moments.pooled(contrasts.evidence.moments).size)
    of_values = variance[:4]
    of_differences = dict(zip(_PAIRS, variance[4:10], strict=True))
    of_pair_a, of_pair_b, of_both = variance[10:]

    def covariance(i: int, j: int) -> Array:
        if i == j:
            return of_values[i]
        return (of_values[i] + of_values[j] - of_differences[min(i, j), max(i, j)]) / 2

    matrix = jnp.array([[covariance(i, j) for j in range(4)] for i in range(4)])
    terms = {
        "variance": of_values.sum() / 4,
        "antithetic": (matrix[0, 1] + matrix[2, 3]) / 2,
        "common": -(matrix[0, 2] + matrix[1, 3]) / 2,
        "cross": -(matrix[1, 2] + matrix[0, 3]) / 2,
    }
    variances = {
        "neither": of_values.sum() / 2,
        "common": (of_differences[0, 2] + of_differences[1, 3]) / 2,
        "antithetic": 2 * (of_pair_a + of_pair_b),
        "both": 2 * of_both,
    }
    diagnostics: Diagnostics = {
        Diagnostic.NOT_FINITE: jnp.any(contrasts.raised(Diagnostic.NOT_FINITE)),
        Diagnostic.TOO_FEW_GROUPS: jnp.any(contrasts.raised(Diagnostic.TOO_FEW_GROUPS)),
        Diagnostic.NO_VARIATION: jnp.all(contrasts.raised(Diagnostic.NO_VARIATION)[:4]),
    }
    return Decomposition(matrix, terms, variances, none_raised(diagnostics), diagnostics)
