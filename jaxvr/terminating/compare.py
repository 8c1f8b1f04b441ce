"""Two systems: the difference of their means, and which design estimates it best."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr import checks
from jaxvr.numerics import ceil_div
from jaxvr.sampling.deal import group_size
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.stats import moments, problems
from jaxvr.stats.layout import Layout, adapted, flatten
from jaxvr.stats.result import Estimate, flat
from jaxvr.terminating.estimate import run
from jaxvr.terminating.setup import trace_model


@dataclasses.dataclass(frozen=True)
class _Twice:
    """Two independent copies of a sampler, side by side in twice the dimensions."""

    inner: Any

    @property
    def layers(self) -> int:
        return getattr(self.inner, "layers", 1)

    @property
    def replicates(self) -> int | None:
        return getattr(self.inner, "replicates", None)

    def group_size(self, dim: int) -> int:
        return group_size(self.inner, dim // 2)

    def point(self, member: Any, shared: Array, own: Array) -> Array:
        halves = zip(jnp.split(shared, 2), jnp.split(own, 2), strict=True)
        return jnp.concatenate([self.inner.point(member, *half) for half in halves])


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


def _both(model_a: Any, model_b: Any, args: Any, u_a: Array, u_b: Array) -> tuple[Any, Any]:
    a, b = flatten(model_a(u_a, *args)), flatten(model_b(u_b, *args))
    if (a[2].tree, a[2].shapes) != (b[2].tree, b[2].shapes):
        shown = [layout.tree.unflatten(layout.shapes) for layout in (a[2], b[2])]
        raise ValueError(f"The two models must return values of one structure, got shapes {shown[0]} and {shown[1]}.")
    return a, b


def _difference(pair: Any, args: Any, u: Array) -> tuple[Any, Layout]:
    model_a, model_b, dim_a, dim_b, start_b = pair
    (za, ta, a), (zb, tb, b) = _both(model_a, model_b, args, u[:dim_a], u[start_b : start_b + dim_b])
    ya, yb = za[a.q :], zb[b.q :]
    layout = dataclasses.replace(
        a,
        discrete=tuple(x and y for x, y in zip(a.discrete, b.discrete, strict=True)),
        controls=(a.q + b.q,) if a.q + b.q else None,
        compared=True,
    )
    taken = jnp.concatenate([ta[: a.q], tb[: b.q], jnp.zeros(3 * a.p, ta.dtype)])
    return (jnp.concatenate([za[: a.q], zb[: b.q], yb - ya, ya, yb]), taken), layout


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
) -> Estimate:
    """Estimate E[b − a] from n evaluations of each model.

    With ``common`` numbers both read the same point, each as many leading coordinates as its ``dim``
    (which may be a pair). The controls of both are used, a's first. ``variance_reduction`` is against
    independent crude sampling. The other arguments are those of ``estimate``.
    """
    key, dims = checks.key_words(key), _dimensions(dim, model_a, model_b)
    width = max(dims)
    if not common:
        sampler = _Twice(sampler)
    total = width if common else 2 * width
    traced = trace_model((model_a, model_b, *dims, total - width), checks.arguments(args), total, _difference)
    return run(key, traced, total, n, sampler, alpha, mesh, progress)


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


def _contrasts(pair: Any, args: Any, u: Array) -> tuple[Any, Layout]:
    """The four values, their differences, and the three designs' own differences."""
    model_a, model_b, dim_a, dim_b = pair
    sides = [_both(model_a, model_b, args, v[:dim_a], v[:dim_b]) for v in (u, 1 - u)]
    if sides[0][0][2].p != 1:
        raise ValueError("`decompose` needs models with one number as their value. Take one output at a time.")
    a1, b1, a2, b2 = values = [side[system][0][-1] for system in (0, 1) for side in sides]
    # Each design is measured directly: as a sum of terms it would cancel when the systems are close.
    designs = [(a1 + b1) / 2, (a2 + b2) / 2, (a2 - a1) / 2 + (b2 - b1) / 2]
    return adapted(jnp.stack(values + [values[i] - values[j] for i, j in _PAIRS] + designs))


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
    key, dims = checks.key_words(key), _dimensions(dim, model_a, model_b)
    traced = trace_model((model_a, model_b, *dims), checks.arguments(args), max(dims), _contrasts)
    return _decomposition(
        run(key, traced, max(dims), ceil_div(checks.count("n", n), 2), CRUDE, "regression", None, False)
    )


@jax.jit
def _decomposition(result: Estimate) -> Decomposition:
    variance = flat(result.stderr) ** 2 * moments.pooled(result._evidence.moments).size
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
