"""A model's values at normals that the host chooses."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.engine.plan import describe
from jaxvr.engine.preparation import Model
from jaxvr.lanes.bodies import Backend, Each, Load
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.total import total
from jaxvr.learning.change_of_variables import at_normals
from jaxvr.numerics import real
from jaxvr.sampling.generator import Stream, derive
from jaxvr.tracing.programs import trace, uniforms_of
from jaxvr.tracing.transforms import require_top_level

_STEP = 0.02  # in normal scores: the rounding of float32 and the curvature then spoil a slope about equally little
_NUMBERS = 2**17  # normals in a piece


class Probe:
    """``spent`` counts the evaluations, and ``generator`` gives the search its random numbers.

    With ``seeds``, the last coordinates of a simulator, which only seed its other draws, are drawn here. They
    are then no part of ``dim``.
    """

    def __init__(self, name: str, key: Array, model: Any, dim: Any, args: Any, seeds: bool = False):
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
        self.seeds = model.given(*self.args).seeds if seeds and isinstance(model, checks.Simulator) else 0
        self.dim -= self.seeds
        self.generator = np.random.default_rng(np.asarray(derive(self.key, Stream.PROBE)))
        self.spent, self.keys = 0, (derive(self.key, Stream.PROBE, j) for j in range(1, 2**30))

    def _mapped(self, slopes: bool, z: np.ndarray, *others: np.ndarray, alike: int = 1) -> Any:
        """The points go in pieces of one shape, so that one program serves a whole search.

        So many in a row are ``alike`` in their seeds.
        """
        seeds = np.repeat(self.generator.standard_normal((len(z) // alike, self.seeds)), alike, 0)
        columns = np.hstack([z, seeds]) if self.seeds else z, *others
        footprint = self.footprint.in_reverse if slopes else self.footprint
        body = Each(_evaluated, Load(footprint), (self.layout.q, self.layout.q + self.layout.p))
        count, size, pieces = len(columns[0]), min(max(_NUMBERS // self.dim, 256), 8192), []
        for start in range(0, count, size):
            length = min(count - start, size)
            padded = [np.pad(x[start : start + size].astype(real()), [(0, size - length), (0, 0)]) for x in columns]
            found = total(body, (self.model, *padded), Extent(size, size, 1024), np.int32(length)).each
            pieces.append(jax.tree.map(lambda x, length=length: np.asarray(x[:, :length].T, float), found))
        self.spent += count
        return jax.tree.map(lambda *x: np.concatenate(x), *pieces)

    def values(self, z: np.ndarray) -> np.ndarray:
        """Shape (points, outputs)."""
        return self._mapped(False, z)

    def values_and_slopes(self, z: np.ndarray, blend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the gradient of each point's own ``blend`` of the outputs: 0 where there is none."""
        try:
            values, slopes = self._mapped(True, z, blend)
        except (ValueError, TypeError, NotImplementedError):  # a while loop or a callback
            return self.values(z), np.zeros_like(z)
        slopes = slopes[:, : self.dim]
        return values, np.where(np.isfinite(slopes).all(1, keepdims=True), slopes, 0)

    def differences(self, z: np.ndarray) -> np.ndarray:
        """Slopes of shape (points, outputs, dim), from dim + 2 evaluations a point.

        One of them moves every coordinate at once. If the slopes do not foretell it, a step crossed a jump, and
        they are 0.
        """
        signs = self.generator.choice([-1, 1], (len(z), 1, self.dim))
        moves = np.concatenate([0 * signs, signs, np.broadcast_to(np.eye(self.dim), (*z.shape, self.dim))], 1)
        values = self._mapped(False, (z[:, None] + _STEP * moves).reshape(-1, self.dim), alike=self.dim + 2)
        values = values.reshape(*moves.shape[:2], -1)
        with np.errstate(invalid="ignore"):
            rises = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _STEP
            together, slopes = rises[..., 0], rises[..., 1:]
            smooth = abs(together - (signs * slopes).sum(2)) < 0.3 * np.linalg.norm(slopes, axis=2)
        return np.where(smooth[..., None], slopes, 0)


def _evaluated(backend: Backend, inputs: Any, lane: Array, start: int, stop: int) -> Any:
    """Some of the model's rows at one point; and if there are blends, the gradient of that point's."""
    model, z, *blends = inputs

    def values(z: Array) -> Array:
        return model.rows(z)[0][start:stop]

    if not blends:
        return values(z[lane])
    found, back = jax.vjp(values, z[lane])
    return found, back(blends[0][lane])[0]
