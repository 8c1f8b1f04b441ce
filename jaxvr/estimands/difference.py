"""Two systems: the difference of their means, and which design estimates it best."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.numerics import ceil_div
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.boundary_terms import attached
from jaxvr.sources.independent import boundary_sum
from jaxvr.stats import moments, problems
from jaxvr.stats.layout import OutputLayout, to_rows
from jaxvr.stats.result import Estimate, flatten_outputs
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import Traced


def _dimensions(dim: Any, model_a: Any, model_b: Any) -> tuple[int, int]:
    models = checks.function("model_a", model_a), checks.function("model_b", model_b)
    if isinstance(dim, tuple | list):
        if len(dim) != 2:
            raise ValueError(f"`dim` must be one number or a pair, one for each model; got {dim}.")
        a, b = map(checks.dimension, dim, models)
    else:  # one number serves whichever model has no `dim` of its own
        own: list[Any] = [getattr(model, "dim", None) for model in models]
        if dim is not None and None not in own and checks.count("dim", dim) != max(own):
            raise ValueError(f"`dim` is {dim}, but the models' own are {own[0]} and {own[1]}. Leave `dim` out.")
        a, b = (checks.dimension(dim if d is None else d, model) for d, model in zip(own, models, strict=True))
    return a, b


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Difference:
    """b − a, where each reads as many uniforms as its own dimension: a from the first, and b from ``start``."""

    a: Traced
    b: Traced
    dims: tuple[int, int] = dataclasses.field(metadata={"static": True})
    start: int = dataclasses.field(default=0, metadata={"static": True})

    @classmethod
    def of(cls, model_a: Any, model_b: Any, dim: Any, args: Any) -> Any:
        (a, for_a), (b, for_b) = preparation.side_by_side((model_a, model_b), args)
        dims = _dimensions(dim, a, b)
        return cls(preparation.trace_model(a, for_a, dims[0]), preparation.trace_model(b, for_b, dims[1]), dims)

    def both(self, u: Array) -> tuple[Any, Any]:
        a, b = to_rows(self.a(u[: self.dims[0]])), to_rows(self.b(u[self.start : self.start + self.dims[1]]))
        if (a[2].tree, a[2].shapes) != (b[2].tree, b[2].shapes):
            shown = [layout.tree.unflatten(layout.shapes) for layout in (a[2], b[2])]
            raise ValueError(
                f"The two models must return values of one structure, got shapes {shown[0]} and {shown[1]}."
            )
        return a, b

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        (za, ta, a), (zb, tb, b) = self.both(u)
        ya, yb = za[a.q :], zb[b.q :]
        layout = dataclasses.replace(
            a,
            discrete=tuple(x and y for x, y in zip(a.discrete, b.discrete, strict=True)),
            controls=(a.q + b.q,) if a.q + b.q else None,
            compared=True,
        )
        taken = jnp.concatenate([ta[: a.q], tb[: b.q], jnp.zeros(3 * a.p, ta.dtype)])
        return jnp.concatenate([za[: a.q], zb[: b.q], yb - ya, ya, yb]), taken, layout


def compare(
    key: Array,
    model_a: Any,
    model_b: Any,
    *,
    n: float,
    dim: int | tuple[int, int] | None = None,
    common: bool = True,
    sampler: Sampler = CRUDE,
    alpha: Any = "regression",
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    jumps: bool = True,
) -> Estimate:
    """Estimate E[b − a] from n evaluations of each model.

    With ``common`` numbers both read the same point, each as many leading coordinates as its ``dim``
    (which may be a pair). The controls of both are used, a's first. ``variance_reduction`` is against
    independent crude sampling. The other arguments are those of ``estimate``.
    """
    key, pair = checks.key_words(key), _Difference.of(model_a, model_b, dim, args)
    width = max(pair.dims)
    pair = dataclasses.replace(pair, start=0 if common else width)
    run: dict[str, Any] = {"n": checks.count("n", n), "sampler": sampler, "mesh": mesh, "copies": 1 if common else 2}
    find = boundary_sum.finder(jumps, dim=width, **run)
    return attached(
        jobs.run(*preparation.prepare(key, pair, width, alpha=alpha, **run), progress), None, find, (key, pair)
    )


_DESIGNS = ("neither", "common", "antithetic", "both")
_PAIRS = [(i, j) for i in range(4) for j in range(i + 1, 4)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Decomposition:
    """With Aᵢ = fᵢ(U) and Bᵢ = fᵢ(1 − U), where system 1 is a and system 2 is b.

    Attributes:
        covariance: the 4 × 4 covariance matrix of (A₁, B₁, A₂, B₂).
        terms: the four lines of Var[(A₂ + B₂)/2 − (A₁ + B₁)/2] under both methods, each with its sign:
            ``"variance"``, ``"antithetic"``, ``"common"`` and ``"cross"``.
        variances: for ``"neither"``, ``"common"``, ``"antithetic"`` and ``"both"``, n × the variance of
            ``compare`` with n evaluations of each system.
    """

    covariance: Array
    terms: dict[str, Array]
    variances: dict[str, Array]
    ok: Array
    _problems: dict[str, Array]

    @property
    def best(self) -> str:
        """The design with the least variance."""
        return min(_DESIGNS, key=lambda design: float(self.variances[design]))

    @property
    def warnings(self) -> list[str]:
        return problems.explain(self._problems, self.ok, [])

    def __repr__(self) -> str:
        if not isinstance(self.ok, jax.Array) or checks.is_traced(self) or self.ok.ndim:
            return f"Decomposition(terms={self.terms}, variances={self.variances})"
        lines = ["Terms of Var D under common numbers and pairs"]
        lines += [f"  {name:<11}{self.terms[name]:>+12.5g}" for name in ("variance", "antithetic", "common", "cross")]
        lines += ["Variance at equal cost"]
        lines += [f"  {d:<11}{self.variances[d]:>12.5g}" + ("  best" if d == self.best else "") for d in _DESIGNS]
        return "\n".join(lines + [f"Warning: {sentence}" for sentence in self.warnings])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Contrasts(_Difference):
    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        """The four values, their differences, and the three designs' own differences."""
        sides = [self.both(v) for v in (u, 1 - u)]
        if sides[0][0][2].p != 1:
            raise ValueError("`decompose` needs models with one number as their value. Take one output at a time.")
        a1, b1, a2, b2 = values = [side[system][0][-1] for system in (0, 1) for side in sides]
        # Each design is measured directly: as a sum of terms it would cancel when the systems are close.
        designs = [(a1 + b1) / 2, (a2 + b2) / 2, (a2 - a1) / 2 + (b2 - b1) / 2]
        return to_rows(jnp.stack(values + [values[i] - values[j] for i, j in _PAIRS] + designs))


def decompose(
    key: Array,
    model_a: Any,
    model_b: Any,
    *,
    n: float,
    dim: int | tuple[int, int] | None = None,
    args: tuple[Any, ...] = (),
) -> Decomposition:
    """Measure how common numbers and antithetic pairs act on b − a, from n evaluations of each model.

    Each can help alone while the two together do worse than the better one. Controls are left out.
    """
    key, pair = checks.key_words(key), _Contrasts.of(model_a, model_b, dim, args)
    result = jobs.run(*preparation.prepare(key, pair, max(pair.dims), ceil_div(checks.count("n", n), 2), CRUDE))
    with library_settings():
        return _decomposition(result)


@compiling.jit
def _decomposition(result: Estimate) -> Decomposition:
    variance = flatten_outputs(result.stderr) ** 2 * moments.pooled(result._evidence.moments).size
    own, apart, (pair_a, pair_b, both) = (variance[:4], dict(zip(_PAIRS, variance[4:10], strict=True)), variance[10:])
    c = jnp.array(
        [
            [own[i] if i == j else (own[i] + own[j] - apart[min(i, j), max(i, j)]) / 2 for j in range(4)]
            for i in range(4)
        ]
    )
    terms = {
        "variance": own.sum() / 4,
        "antithetic": (c[0, 1] + c[2, 3]) / 2,
        "common": -(c[0, 2] + c[1, 3]) / 2,
        "cross": -(c[1, 2] + c[0, 3]) / 2,
    }
    designs = (own.sum() / 2, (apart[0, 2] + apart[1, 3]) / 2, 2 * (pair_a + pair_b), 2 * both)
    flags = {name: result._problems[name].any() for name in ("not finite", "too few groups")}
    flags["no variation"] = result._problems["no variation"][:4].all()
    return Decomposition(c, terms, dict(zip(_DESIGNS, designs, strict=True)), problems.none_of(flags), flags)
