"""A model's values at normals that the host chooses."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.importance.change_of_variables import at_normals, centred
from jaxvr.lanes.bodies import Backend, Cost, Each
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import float_dtype
from jaxvr.sampling.generator import Stream, threefry, uniform_grid
from jaxvr.sources.independent.plan import describe
from jaxvr.sources.preparation import TracedModel
from jaxvr.stats.layout import to_rows
from jaxvr.tracing.context import require_top_level
from jaxvr.tracing.programs import trace, uniforms_spec

_STEP = 0.02  # in normal scores: the rounding of float32 and the curvature then spoil a slope about equally little
_NUMBERS = 2**17  # normals in a piece


class Probe:
    """``spent`` counts the evaluations, ``generator`` serves the search, and ``fresh`` is a key for a run after it.

    With ``seeds``, the last coordinates of a simulator, which only seed its other draws, are drawn here. They
    are then no part of ``dim``.
    """

    def __init__(self, name: str, key: Array, model: Any, dim: Any, args: Any, seeds: bool = False):
        require_top_level(name)
        self.args, key = checks.arguments(args), checks.key_words(key)
        self.dim = checks.dimension(dim, checks.function("model", model), self.args)
        self.seeds = model.given(*self.args).seeds if seeds and isinstance(model, checks.Simulator) else 0
        function = trace(
            lambda model, args, z: at_normals(model, z, *args, seeds=self.seeds),
            model,
            self.args,
            uniforms_spec(self.dim),
            derivatives=True,
        )
        self.model = TracedModel(function)
        self.layout, self.footprint = describe(self.model, uniforms_spec(self.dim))
        self.dim, self._sloped = self.dim - self.seeds, False
        k0, k1 = np.asarray(key)  # in NumPy, since XLA would take longer to compile the cipher than the model
        words: Any = np.array(threefry(k0, k1, np.full(2, Stream.PROBE, np.uint32), np.arange(2, dtype=np.uint32))).T
        self.generator, self.fresh, self.spent = np.random.default_rng(words[0]), words[1], 0

    def _mapped(self, points: np.ndarray, blend: np.ndarray | None = None) -> tuple[Any, Any]:
        """The points go in pieces of one shape. Once a program has given slopes, it serves the whole search."""
        if blend is None and self._sloped:
            blend = np.zeros((len(points), self.layout.p))
        columns = [points] if blend is None else [points, blend]
        footprint = self.footprint if blend is None else self.footprint.in_reverse
        body = Each(_evaluated, Cost(footprint), (self.layout.q, self.layout.q + self.layout.p))
        count, size, pieces = len(points), min(max(_NUMBERS // points.shape[1], 256), 8192), []
        for start in range(0, count, size):
            length = min(count - start, size)
            padded = [
                np.pad(x[start : start + size].astype(float_dtype()), [(0, size - length), (0, 0)]) for x in columns
            ]
            found = sum_lanes(body, (self.model, *padded), Extent(size, size, 1024), np.int32(length)).each
            pieces.append(jax.tree.map(lambda x, length=length: np.moveaxis(np.asarray(x), -1, 0)[:length], found))
        self.spent, self._sloped = self.spent + count, blend is not None
        return jax.tree.map(lambda *x: np.concatenate(x), *pieces)

    def _seeded(self, z: np.ndarray, alike: int = 1) -> np.ndarray:
        """So many points in a row are ``alike`` in their seeds."""
        if not self.seeds:
            return z
        return np.hstack([z, np.repeat(host_uniforms(self.generator, len(z) // alike, self.seeds), alike, 0)])

    def _values(self, output: Any, count: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return to_rows(output[0], (count,))[0].T.astype(float)

    def outputs(self, points: np.ndarray) -> tuple[Any, list[np.ndarray]]:
        """As ``centred`` gives them, with a row for each point. These points bring their own seeds."""
        return self._mapped(points)[0]

    def values(self, z: np.ndarray, alike: int = 1) -> np.ndarray:
        """Shape (points, outputs)."""
        return self._values(self.outputs(self._seeded(z, alike)), len(z))

    def values_and_slopes(self, z: np.ndarray, blend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the gradient of each point's own ``blend`` of the outputs: 0 where there is none."""
        try:
            output, slopes = self._mapped(self._seeded(z), blend)
        except (ValueError, TypeError, NotImplementedError):  # a while loop or a callback
            return self.values(z), np.zeros_like(z)
        slopes = slopes[:, : self.dim].astype(float)
        return self._values(output, len(z)), np.where(np.isfinite(slopes).all(1, keepdims=True), slopes, 0)

    def differences(self, z: np.ndarray) -> np.ndarray:
        """Slopes of shape (points, outputs, dim), from dim + 2 evaluations a point.

        One of them moves every coordinate at once. If the slopes do not foretell it, a step crossed a jump, and
        they are 0.
        """
        signs = self.generator.choice([-1, 1], (len(z), 1, self.dim))
        moves = np.concatenate([0 * signs, signs, np.broadcast_to(np.eye(self.dim), (*z.shape, self.dim))], 1)
        values = self.values((z[:, None] + _STEP * moves).reshape(-1, self.dim), alike=self.dim + 2)
        values = values.reshape(*moves.shape[:2], -1)
        with np.errstate(invalid="ignore"):
            rises = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _STEP
            together, slopes = rises[..., 0], rises[..., 1:]
            smooth = abs(together - (signs * slopes).sum(2)) < 0.3 * np.linalg.norm(slopes, axis=2)
        return np.where(smooth[..., None], slopes, 0)


def host_uniforms(generator: np.random.Generator, *shape: int) -> np.ndarray:
    """On the grid that a model's uniforms keep to."""
    return (generator.integers(2 ** uniform_grid()[0], size=shape) + 0.5) * 2.0 ** -uniform_grid()[0]


def _evaluated(backend: Backend, inputs: Any, lane: Array, start: int, stop: int) -> Any:
    """The model's output at one point; and if there are blends, the gradient of that point's blend of these rows."""
    model, z, *blends = inputs

    def values(z: Array) -> tuple[Array, Any]:
        output = model.function(z)
        return to_rows(output)[0][start:stop], centred(output)

    if not blends:
        return values(z[lane])[1], None
    _, back, output = jax.vjp(values, z[lane], has_aux=True)
    return output, back(blends[0][lane])[0]
