"""A model in other variables, with the same mean."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr

from jaxvr import ppf
from jaxvr.arrays import own_rules
from jaxvr.inputs.normals import FromNormals
from jaxvr.learning.mixtures import Mixture
from jaxvr.numerics import dot, real
from jaxvr.stats.layout import Controlled, Weighted, flat_controls


def at_normals(model: Any, z: Array, *args: Any) -> Any:
    """The model at the point whose normal scores are z. A model of uniforms sees no further than the grid's ends."""
    if isinstance(model, FromNormals):
        return model.function(z, *args)
    end = np.finfo(real()).eps / 2
    return model(jnp.clip(ndtr(z), end, 1 - end), *args)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotation:
    """z ↦ z − V·(W·z): a product of a few reflections, so its cost grows linearly with the dimension."""

    v: Any
    w: Any

    @classmethod
    def onto(cls, directions: np.ndarray) -> "Rotation":
        """One that takes the first axes to these orthonormal rows, up to sign."""
        dim = directions.shape[1]
        v, w = np.zeros((dim, 0)), np.zeros((0, dim))
        for j, direction in enumerate(directions):
            normal = direction - w.T @ (v.T @ direction)
            normal[j] += np.copysign(1, normal[j])
            normal *= np.sqrt(2) / np.linalg.norm(normal)
            v, w = np.column_stack([v, normal - v @ (w @ normal)]), np.vstack([w, normal])
        return cls(v.astype(real()), w.astype(real()))

    def __call__(self, z: Any) -> Any:
        return z - dot(self.v, dot(self.w, z))

    def back(self, points: np.ndarray) -> np.ndarray:
        return points - points @ self.v @ self.w


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Changed:
    """The model at rotated normals that are drawn from a mixture, weighted back to standard ones.

    With ``controls``, low powers of the leading normal are added to any controls of its own. The last ``seeds``
    coordinates stay as they are.
    """

    model: Any
    rotation: Rotation | None
    mixture: Mixture | None
    dim: int = dataclasses.field(metadata={"static": True})
    controls: bool = dataclasses.field(default=False, metadata={"static": True})
    seeds: int = dataclasses.field(default=0, metadata={"static": True})

    def point(self, u: Array) -> tuple[Array, Any]:
        """The normals that the model gets, and their log weight."""
        u, seeds = (u[: -self.seeds], u[-self.seeds :]) if self.seeds else (u, None)
        z, log_weight = (ppf.normal(u), None) if self.mixture is None else _drawn(self.mixture, u)
        z = z if self.rotation is None else self.rotation(z)
        return z if seeds is None else jnp.concatenate([z, ppf.normal(seeds)]), log_weight

    def __call__(self, u: Array, *args: Any) -> Any:
        with own_rules():
            z, log_weight = self.point(u)
        unmoved = self.rotation is None and self.mixture is None
        output = self.model(u, *args) if unmoved else at_normals(self.model, z, *args)
        with own_rules():
            value, controls = (output.value, [output]) if isinstance(output, Controlled) else (output, [])
            centred = [jnp.subtract(*flat_controls(x.controls, x.means)[:2]) for x in controls]
            if log_weight is not None:
                inner = value if isinstance(value, Weighted) else Weighted(value, 0)
                value, centred = (
                    Weighted(inner.value, inner.log_weight + log_weight),
                    [x * jnp.exp(log_weight) for x in centred],
                )
            if self.controls:
                lead = ppf.normal(u[:1])
                centred += [lead, lead * lead - 1] if log_weight is None else [jnp.exp(log_weight)[None] - 1]
            return Controlled(value, jnp.concatenate(centred), 0.0) if centred else value


def _drawn(mixture: Mixture, u: Array) -> tuple[Array, Array]:
    """The first uniform picks the part, and is then stretched to serve again. A net thus gives each part its share."""
    shares, means, scales = map(jnp.asarray, mixture)
    ends = jnp.cumsum(shares)
    part = (u[0] > ends[:-1]).sum()
    first = ppf.normal((u[0] - (ends - shares)[part]) / shares[part])
    z = means[part] + scales[part] * jnp.where(jnp.arange(len(u)) == 0, first, ppf.normal(u))
    offsets = (z - means) * (1 / scales)
    return z, -logsumexp(jnp.log(shares) - jnp.log(scales).sum(1) + ((z - offsets) * (z + offsets)).sum(1) / 2)
