"""Evaluating a model at normals that a search on the host chooses."""

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.adaptive.importance.change_of_variables import CentredOutput, call_at_normals
from jaxvr.lanes.bodies import Backend, Cost, MapBody
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import balanced_size, float_dtype
from jaxvr.sampling.generator import Stream, threefry
from jaxvr.sampling.grid import uniform_grid
from jaxvr.sources.execution.progress import ProgressBar
from jaxvr.sources.preparation import TracedModel
from jaxvr.sources.recorders import describe, has_callback
from jaxvr.stats.records.rows import to_rows
from jaxvr.tracing.programs import trace, uniforms_spec
from jaxvr.types import Arguments, Model, PyTree

_DIFFERENCE_STEP = 0.02  # in normal scores; float32's rounding and the curvature then spoil a slope about equally
_BATCH_NUMBERS = 2**17  # normals in one batch of points


def split_search_key(key: Array) -> tuple[np.random.Generator, Array]:
    """Return a generator for a search on the host, and an independent key for a run that follows the search."""
    # This runs the cipher in NumPy, since XLA would take longer to compile it than to compile the model.
    first_word, second_word = np.asarray(checks.key_words(key))
    counters = np.full(2, Stream.PROBE, np.uint32), np.arange(2, dtype=np.uint32)
    search_key, run_key = np.array(threefry(first_word, second_word, *counters)).T
    return np.random.default_rng(search_key), run_key


def draw_grid_uniforms(generator: np.random.Generator, *shape: int) -> np.ndarray:
    """Draw uniforms on the host, from the same grid that a model's uniforms lie on."""
    bits = uniform_grid()[0]
    return (generator.integers(2**bits, size=shape) + 0.5) * 2.0**-bits


class ModelEvaluator:
    """A model, compiled once, that is evaluated at rows of normal scores.

    Attributes:
        generator: the search's source of random numbers.
        dim: the number of normal scores in a point.
        seeds: with ``hide_seeds``, how many uniforms only seed the other draws of a model of a key. They are then no
            part of ``dim``, and are drawn here.
        model: the traced model, as a function of normal scores and then any seeds.
        layout, footprint: the structure of its output, and its cost.
        spent: the evaluations so far, which a progress bar counts too if there is one.
    """

    def __init__(
        self,
        generator: np.random.Generator,
        model: Model,
        dim: int | None,
        args: Arguments,
        *,
        hide_seeds: bool = False,
        bar: ProgressBar | None = None,
    ):
        args = checks.arguments(args)
        full_dim = checks.dimension(dim, checks.function("model", model), args)
        self.generator = generator
        self.seeds = model.given(*args).seeds if hide_seeds and isinstance(model, checks.Simulator) else 0
        self.dim = full_dim - self.seeds
        self.spent = 0
        self._bar = bar

        def at_normals(model: Model, args: Arguments, z: Array) -> PyTree:
            return call_at_normals(model, z, *args, seeds=self.seeds)

        self.model = TracedModel(trace(at_normals, model, args, uniforms_spec(full_dim), derivatives=True))
        self.layout, self.footprint = describe(self.model, uniforms_spec(full_dim))
        self._has_callback = has_callback(self.model)
        self._has_compiled_gradients = False

    def count(self, evaluations: int) -> None:
        """Record that so many more evaluations were made."""
        self.spent += evaluations
        if self._bar is not None:
            self._bar.advance(evaluations)

    def outputs(self, points: np.ndarray) -> CentredOutput:
        """Return the outputs at points that end with their own seeds."""
        # The program that gives gradients gives the outputs too, which saves compiling another.
        cotangents = np.zeros((len(points), self.layout.p)) if self._has_compiled_gradients else None
        return self._evaluate(points, cotangents)[0]

    def values(self, z: np.ndarray, sharing_seeds: int = 1) -> np.ndarray:
        """Return the values, with shape (points, outputs). So many points in a row may share their seeds."""
        return _value_rows(self.outputs(self._append_seeds(z, sharing_seeds)), len(z))

    def values_and_gradients(self, z: np.ndarray, cotangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and at each point the gradient of cotangent·value. It is 0 where there is none."""
        try:
            output, gradients = self._evaluate(self._append_seeds(z), cotangents)
        except (ValueError, TypeError, NotImplementedError):  # JAX cannot go back through a while loop or a callback
            return self.values(z), np.zeros_like(z)
        self._has_compiled_gradients = True
        gradients = gradients[:, : self.dim].astype(float)
        is_finite = np.isfinite(gradients).all(1, keepdims=True)
        return _value_rows(output, len(z)), np.where(is_finite, gradients, 0)

    def finite_differences(self, z: np.ndarray) -> np.ndarray:
        """Return gradients of shape (points, outputs, dim), from dim + 2 evaluations at each point.

        The extra evaluation moves every coordinate at once. If the gradient does not predict it, some step crossed a
        discontinuity, and the gradient is returned as 0.
        """
        signs = self.generator.choice([-1, 1], (len(z), 1, self.dim))
        axes = np.broadcast_to(np.eye(self.dim), (*z.shape, self.dim))
        moves = np.concatenate([0 * signs, signs, axes], 1)
        points = (z[:, None] + _DIFFERENCE_STEP * moves).reshape(-1, self.dim)
        values = self.values(points, sharing_seeds=self.dim + 2).reshape(*moves.shape[:2], -1)
        with np.errstate(invalid="ignore"):
            slopes = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _DIFFERENCE_STEP
            joint_slope = slopes[..., 0]
            gradients = slopes[..., 1:]
            is_smooth = abs(joint_slope - (signs * gradients).sum(2)) < 0.3 * np.linalg.norm(gradients, axis=2)
        return np.where(is_smooth[..., None], gradients, 0)

    def _append_seeds(self, z: np.ndarray, sharing_seeds: int = 1) -> np.ndarray:
        if not self.seeds:
            return z
        seeds = draw_grid_uniforms(self.generator, len(z) // sharing_seeds, self.seeds)
        return np.hstack([z, np.repeat(seeds, sharing_seeds, 0)])

    def _evaluate(self, points: np.ndarray, cotangents: np.ndarray | None) -> tuple[CentredOutput, np.ndarray]:
        """Evaluate in batches that are padded to one shape, so that one compiled program serves the whole search.

        A callback would be called for the padding too, so it gets batches that fit, at the price of more programs.
        """
        footprint = self.footprint if cotangents is None else self.footprint.in_reverse
        body = MapBody(_evaluate_lane, Cost(footprint))
        batch_size = min(max(_BATCH_NUMBERS // points.shape[1], 256), 8192)
        if self._has_callback:
            batch_size = balanced_size(len(points), batch_size)

        def evaluate_batch(start: int) -> PyTree:
            length = min(len(points) - start, batch_size)

            def pad(array: np.ndarray) -> np.ndarray:
                return np.pad(array[start : start + length].astype(float_dtype()), [(0, batch_size - length), (0, 0)])

            inputs = self.model, *jax.tree.map(pad, (points, cotangents))
            results = sum_lanes(body, inputs, Extent(batch_size, batch_size, 1024), np.int32(length)).each
            self.count(length)
            return jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), -1, 0)[:length], results)

        batches = [evaluate_batch(start) for start in range(0, len(points), batch_size)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def _value_rows(output: CentredOutput, points: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(to_rows(output.value, (points,)).z).T.astype(float)


def _evaluate_lane(
    backend: Backend, inputs: tuple[TracedModel, Array, Array | None], lane: Array
) -> tuple[CentredOutput, Array | None]:
    """Return the output at one point and, if there are cotangents, the gradient of cotangent·value there."""
    model, points, cotangents = inputs

    def evaluate(z: Array) -> tuple[Array, CentredOutput]:
        output = model.function(z)
        return to_rows(output).values, CentredOutput.of(output)

    if cotangents is None:
        return evaluate(points[lane])[1], None
    _, pullback, output = jax.vjp(evaluate, points[lane], has_aux=True)
    return output, pullback(cotangents[lane])[0]
