"""A model in other variables, with the same mean."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr
from scipy import special

from jaxvr import ppf
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.arrays import library_settings, xp
from jaxvr.numerics import dot, float_dtype
from jaxvr.stats.layout import Controlled, Weighted, flat_controls
from jaxvr.transforms.normals import FromNormals


def at_normals(model: Any, z: Array, *args: Any, seeds: int = 0) -> Any:
    """The model at the point whose normal scores are z, but for the last ``seeds``, which are uniforms already.

    A model of uniforms sees no further than the grid's ends.
    """
    if isinstance(model, FromNormals):
        return model.function(z, *args)
    end, scores = np.finfo(float_dtype()).eps / 2, len(z) - seeds
    u = jnp.clip(ndtr(z[:scores]), end, 1 - end)
    return model(jnp.concatenate([u, z[scores:]]) if seeds else u, *args)


def centred(output: Any) -> tuple[Any, list[Array]]:
    """The value; and the vector of its controls less their means, if it has any."""
    if not isinstance(output, Controlled):
        return output, []
    return output.value, [jnp.subtract(*flat_controls(output.controls, output.means)[:2])]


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
        return cls(v.astype(float_dtype()), w.astype(float_dtype()))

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
        return z if seeds is None else jnp.concatenate([z, seeds]), log_weight

    def points(self, u: np.ndarray) -> tuple[np.ndarray, Any]:
        """``point`` for each row of u, in NumPy."""
        u, seeds = np.split(u, [self.dim - self.seeds], 1)
        z, log_weight = special.ndtri(u), None
        if (mixture := self.mixture) is not None:
            ends = np.cumsum(mixture.shares)
            part = np.searchsorted(ends[:-1], u[:, 0])
            z[:, 0] = special.ndtri((u[:, 0] - (ends - mixture.shares)[part]) / mixture.shares[part])
            z = mixture.means[part] + mixture.scales[part] * z
            log_weight = -mixture.log_ratio(z).astype(float_dtype())
        return np.hstack([z if self.rotation is None else self.rotation(z.T).T, seeds]), log_weight

    def weighted(self, value: Any, controls: list[Any], log_weight: Any, lead: Any) -> tuple[Any, Any]:
        """The value and the controls to report, at one point or for rows. ``lead`` is the first uniform's score."""
        if log_weight is not None:
            inner = value if isinstance(value, Weighted) else Weighted(value, 0)
            value, weight = Weighted(inner.value, inner.log_weight + log_weight), xp.exp(log_weight)[..., None]
            controls = [x * weight for x in controls]
        if self.controls:
            controls = [*controls, lead, lead * lead - 1] if log_weight is None else [*controls, weight - 1]
        return value, xp.concatenate(controls, -1) if controls else None

    def __call__(self, u: Array, *args: Any) -> Any:
        with library_settings():
            z, log_weight = self.point(u)
        unmoved = self.rotation is None and self.mixture is None
        output = self.model(u, *args) if unmoved else at_normals(self.model, z, *args, seeds=self.seeds)
        with library_settings():
            lead = ppf.normal(u[:1]) if self.controls and log_weight is None else None
            value, controls = self.weighted(*centred(output), log_weight, lead)
            return value if controls is None else Controlled(value, controls, 0.0)


def _drawn(mixture: Mixture, u: Array) -> tuple[Array, Array]:
    """The first uniform picks the part, and is then stretched to serve again. A net thus gives each part its share."""
    shares, means, scales = map(jnp.asarray, mixture)
    ends = jnp.cumsum(shares)
    part = (u[0] > ends[:-1]).sum()
    first = ppf.normal((u[0] - (ends - shares)[part]) / shares[part])
    z = means[part] + scales[part] * jnp.where(jnp.arange(len(u)) == 0, first, ppf.normal(u))
    offsets = (z - means) * (1 / scales)
    return z, -logsumexp(jnp.log(shares) - jnp.log(scales).sum(1) + ((z - offsets) * (z + offsets)).sum(1) / 2)
