"""A model in other variables, with the same mean.

The variables are the normal scores z = Φ⁻¹(u) of a model's uniforms. A model of a key may end its uniforms with some
*seeds*, which only seed the draws that have no coordinate of their own. Those are never changed.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr
from scipy import special

from jaxvr import ppf
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.arrays import library_settings, on_host, xp
from jaxvr.numerics import dot, float_dtype
from jaxvr.sampling.grid import half_cell
from jaxvr.stats.records.outputs import Controlled, Weighted
from jaxvr.stats.records.rows import flat_controls
from jaxvr.transforms.normals import FromNormals
from jaxvr.types import Model, NDArray, PyTree


def call_at_normals(model: Model, z: Array, *args: PyTree, seeds: int = 0) -> PyTree:
    """Evaluate the model at the point whose normal scores are z. The last ``seeds`` entries are uniforms already.

    A model of normals gets z itself. A model of uniforms gets none beyond the ends of their grid.
    """
    if isinstance(model, FromNormals):
        return model.function(z, *args)
    grid_end = half_cell()
    scores = len(z) - seeds
    u = jnp.clip(ndtr(z[:scores]), grid_end, 1 - grid_end)
    return model(jnp.concatenate([u, z[scores:]]) if seeds else u, *args)


class CentredOutput(NamedTuple):
    """A model's output, at one point or with a first axis of points."""

    value: PyTree  # which may be a ``Weighted``
    controls: NDArray | None  # less their means, along a last axis

    @classmethod
    def of(cls, output: PyTree) -> "CentredOutput":
        if not isinstance(output, Controlled):
            return cls(output, None)
        controls, means, _ = flat_controls(output.controls, output.means)
        return cls(output.value, jnp.subtract(controls, means))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HouseholderRotation:
    """The orthogonal map z ↦ z − V·(W·z), a product of a few reflections. Its cost is linear in the dimension."""

    v: np.ndarray  # shape (dim, reflections)
    w: np.ndarray  # shape (reflections, dim)

    @classmethod
    def onto(cls, directions: np.ndarray) -> "HouseholderRotation":
        """Return a rotation that takes the first axes to these orthonormal rows, up to sign."""
        dim = directions.shape[1]
        v = np.zeros((dim, 0))
        w = np.zeros((0, dim))
        for j, direction in enumerate(directions):
            # The mirror's normal, from the direction as the earlier reflections leave it. The sign avoids cancellation.
            normal = direction - w.T @ (v.T @ direction)
            normal[j] += np.copysign(1, normal[j])
            normal *= np.sqrt(2) / np.linalg.norm(normal)
            v = np.column_stack([v, normal - v @ (w @ normal)])
            w = np.vstack([w, normal])
        return cls(v.astype(float_dtype()), w.astype(float_dtype()))

    def __call__(self, z: NDArray) -> NDArray:
        """Rotate one point, or each row of z."""
        return z - dot(self.v, dot(self.w, z.T)).T

    def invert(self, z: np.ndarray) -> np.ndarray:
        """Rotate each row of z back."""
        return z - z @ self.v @ self.w


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AdaptedModel:
    """A model at normals that are drawn from a mixture and then rotated, weighted back to standard normals.

    Attributes:
        model: the original.
        rotation, mixture: either may be None, for no change.
        dim: the number of uniforms, with the seeds.
        add_controls: whether to add controls to any that the model has. With a mixture that is the weight, whose mean
            is 1. Without one, they are the first two Hermite polynomials of the leading normal.
        seeds: how many of the uniforms, at the end, stay as they are.
    """

    model: Model
    rotation: HouseholderRotation | None
    mixture: Mixture | None
    dim: int = dataclasses.field(metadata={"static": True})
    add_controls: bool = dataclasses.field(default=False, metadata={"static": True})
    seeds: int = dataclasses.field(default=0, metadata={"static": True})

    def __call__(self, u: Array, *args: PyTree) -> PyTree:
        if self.rotation is None and self.mixture is None:
            log_weight = None
            output = self.model(u, *args)
        else:
            with library_settings():
                z, log_weight = self.transform(u)
            output = call_at_normals(self.model, jnp.asarray(z), *args, seeds=self.seeds)
        with library_settings():
            value, controls = self.reweight(CentredOutput.of(output), u, log_weight)
            return value if controls is None else Controlled(value, controls, 0.0)

    def transform(self, u: NDArray) -> tuple[NDArray, NDArray | None]:
        """Return the normals that the model gets, followed by the seeds, and their log weight if they have one.

        ``u`` is one point in JAX, or a row for each of many points in NumPy.
        """
        scores = self.dim - self.seeds
        to_change = u[..., :scores] if self.seeds else u
        if self.mixture is None:
            z = _normal_scores(to_change)
            log_weight = None
        else:
            z = _invert_mixture(self.mixture, to_change)
            log_weight = _log_weight(self.mixture, z)
        if self.rotation is not None:
            z = self.rotation(z)
        if self.seeds:
            z = xp.concatenate([z, u[..., scores:]], -1)
        return z, log_weight

    def reweight(self, output: CentredOutput, u: NDArray, log_weight: NDArray | None) -> CentredOutput:
        """Weight the model's output at ``transform(u)``, and add the controls that were asked for."""
        value = output.value
        controls = [] if output.controls is None else [output.controls]
        if log_weight is not None:
            inner = value if isinstance(value, Weighted) else Weighted(value, 0)
            value = Weighted(inner.value, inner.log_weight + log_weight)
            weight = xp.exp(log_weight)[..., None]
            controls = [control * weight for control in controls]
            if self.add_controls:
                controls.append(weight - 1)
        elif self.add_controls:
            leading = _normal_scores(u[..., :1]).astype(float_dtype())
            controls += [leading, leading * leading - 1]
        return CentredOutput(value, xp.concatenate(controls, -1) if controls else None)


def _normal_scores(u: NDArray) -> NDArray:
    return special.ndtri(u) if on_host(u) else ppf.normal(u)


def _invert_mixture(mixture: Mixture, u: NDArray) -> NDArray:
    """Map uniforms to a draw from the mixture.

    The first uniform picks the component, and is then rescaled within that component's share to serve again. So
    stratified points give each component its exact share.
    """
    shares, means, scales = mixture if on_host(u) else map(jnp.asarray, mixture)
    ends = xp.cumsum(shares)
    component = (u[..., :1] > ends[:-1]).sum(-1)
    first = _normal_scores((u[..., 0] - (ends - shares)[component]) / shares[component])
    standard = xp.where(np.arange(u.shape[-1]) == 0, first[..., None], _normal_scores(u))
    return means[component] + scales[component] * standard


def _log_weight(mixture: Mixture, z: NDArray) -> NDArray:
    """Return log(standard normal density ÷ the mixture's density)."""
    if on_host(z):
        return -mixture.log_ratio(np.asarray(z)).astype(float_dtype())
    # The host expands the squares into matrix products, which needs double precision. This form cancels nothing.
    shares, means, scales = map(jnp.asarray, mixture)
    standardised = (z - means) * (1 / scales)
    exponents = ((z - standardised) * (z + standardised)).sum(1) / 2
    return -logsumexp(jnp.log(shares) - jnp.log(scales).sum(1) + exponents)
