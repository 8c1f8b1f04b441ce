"""A model's values at normals that the host chooses."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.engine.entry import Model
from jaxvr.engine.plan import describe
from jaxvr.engine.portable import Portable
from jaxvr.learning.changed import at_normals
from jaxvr.numerics import real
from jaxvr.sampling.generator import Stream, derive
from jaxvr.tracing.programs import trace, uniforms_of
from jaxvr.tracing.transforms import require_top_level

_STEP = 0.02  # in normal scores: the rounding of float32 and the curvature then spoil a slope about equally little


class Probe:
    """``spent`` counts the evaluations, and ``generator`` gives the search its random numbers."""

    def __init__(self, name: str, key: Array, model: Any, dim: Any, args: Any):
        require_top_level(name)
        self.args, self.key = checks.arguments(args), checks.key_words(key)
        self.dim = checks.dimension(dim, checks.function("model", model), self.args)
        function = trace(
            lambda model, args, z: at_normals(model, z, *args),
            model,
            self.args,
            uniforms_of(self.dim),
            derivatives=True,
        )
        self.model = Model(function)
        self.layout, self.footprint = describe(self.model, uniforms_of(self.dim))
        self.generator = np.random.default_rng(np.asarray(derive(self.key, Stream.PROBE)))
        self.spent, self.keys = 0, (derive(self.key, Stream.PROBE, j) for j in range(1, 2**30))

    def _mapped(self, slopes: bool, *columns: np.ndarray) -> Any:
        at_once = min(Portable(differentiated=slopes).points(self.footprint), len(columns[0]))
        rows = self.layout.q, self.layout.q + self.layout.p
        found = _evaluated(self.model, rows, slopes, at_once, *(x.astype(real()) for x in columns))
        self.spent += len(columns[0])
        return jax.tree.map(lambda x: np.asarray(x, float), found)

    def values(self, z: np.ndarray) -> np.ndarray:
        """Shape (points, outputs)."""
        return self._mapped(False, z)

    def values_and_slopes(self, z: np.ndarray, blend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the gradient of each point's own ``blend`` of the outputs: 0 where there is none."""
        try:
            values, slopes = self._mapped(True, z, blend)
        except (ValueError, TypeError, NotImplementedError):  # a while loop or a callback
            return self.values(z), np.zeros_like(z)
        return values, np.where(np.isfinite(slopes).all(1, keepdims=True), slopes, 0)

    def differences(self, z: np.ndarray) -> np.ndarray:
        """Slopes of shape (points, outputs, dim), from dim + 2 evaluations a point.

        One of them moves every coordinate at once. If the slopes do not foretell it, a step crossed a jump, and
        they are 0.
        """
        signs = self.generator.choice([-1, 1], (len(z), 1, self.dim))
        moves = np.concatenate([0 * signs, signs, np.broadcast_to(np.eye(self.dim), (*z.shape, self.dim))], 1)
        values = self.values((z[:, None] + _STEP * moves).reshape(-1, self.dim)).reshape(*moves.shape[:2], -1)
        with np.errstate(invalid="ignore"):
            rises = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _STEP
            together, slopes = rises[..., 0], rises[..., 1:]
            smooth = abs(together - (signs * slopes).sum(2)) < 0.3 * np.linalg.norm(slopes, axis=2)
        return np.where(smooth[..., None], slopes, 0)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _evaluated(model: Model, rows: tuple[int, int], slopes: bool, at_once: int, *columns: Array) -> Any:
    def values(z: Array) -> Array:
        return model.rows(z)[0][slice(*rows)]

    def both(z: Array, blend: Array) -> tuple[Array, Array]:
        found, back = jax.vjp(values, z)
        return found, back(blend)[0]

    return lax.map(lambda each: (both if slopes else values)(*each), columns, batch_size=at_once)
