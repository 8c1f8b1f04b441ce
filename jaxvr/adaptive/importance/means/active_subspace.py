"""The directions in which a model varies most: the leading eigenvectors of E[∇f·∇fᵀ] (Constantine 2015)."""

from typing import NamedTuple

import numpy as np

from jaxvr.adaptive.importance import fitting
from jaxvr.adaptive.importance.evaluator import ModelEvaluator
from jaxvr.adaptive.importance.means.pilot import ROUNDS, PilotSample

_MAX_DIRECTIONS = 24
_SKETCH_SIZE = 256  # in more dimensions than this, the directions are sought within a random sketch of this size
_MAX_DIFFERENCE_NUMBERS = 2**24  # normals in all the points of the finite differences


class ActiveSubspace(NamedTuple):
    directions: np.ndarray  # orthonormal rows, the most important first
    learned_from: str  # "gradients", "differences" or "values"


def find_active_subspace(evaluator: ModelEvaluator, pilot: PilotSample, budget: int) -> ActiveSubspace:
    """Find the directions from the pilot's gradients. Without any, up to ``budget`` evaluations go on differences."""
    gradients, learned_from = _collect_gradients(evaluator, pilot, budget)
    gradients = gradients[gradients.any(1)] / max(abs(gradients).max(), 1e-300)
    basis = np.eye(evaluator.dim) if evaluator.dim <= _SKETCH_SIZE else _sketch(evaluator.generator, gradients)
    projected = gradients @ basis
    eigenvalues, eigenvectors = np.linalg.eigh(projected.T @ projected)
    directions = eigenvectors.T[::-1] @ basis.T
    is_active = eigenvalues[::-1] > 1e-10 * eigenvalues.max(initial=0)
    # The last direction of a full set is fixed by the others.
    return ActiveSubspace(directions[is_active][: min(_MAX_DIRECTIONS, evaluator.dim - 1)], learned_from)


def _collect_gradients(evaluator: ModelEvaluator, pilot: PilotSample, budget: int) -> tuple[np.ndarray, str]:
    """Return rows whose outer products sum to a multiple of E[∇f·∇fᵀ], and say how they were found."""
    gradients = np.sqrt(pilot.weights)[:, None] * pilot.gradients
    if gradients.any():
        return gradients, "gradients"
    gradients = _estimate_by_differences(evaluator, pilot, budget)
    if gradients.any():
        return gradients, "differences"
    # By Stein's identity E[f·z] is the mean gradient, even of a discontinuous function.
    centred = pilot.values - np.average(pilot.values, 0, pilot.weights)
    return (pilot.weights[:, None] * centred).T @ pilot.z, "values"


def _estimate_by_differences(evaluator: ModelEvaluator, pilot: PilotSample, budget: int) -> np.ndarray:
    """Return gradients of a model that JAX cannot differentiate, or none if its values look like a step function."""
    dim = evaluator.dim
    is_nonzero = pilot.target_weights > 0
    count = min(budget, _MAX_DIFFERENCE_NUMBERS // dim) // (dim + 2)
    if dim == 1 or not count or 2 * len(np.unique(pilot.values[is_nonzero], axis=0)) < is_nonzero.sum():
        return np.zeros((0, dim))
    odds = pilot.weights * is_nonzero
    z = pilot.z[evaluator.generator.choice(len(odds), count, p=odds / odds.sum())]
    return (evaluator.finite_differences(z) / pilot.scales[:, None]).reshape(-1, dim)


def _sketch(generator: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the rows' leading directions (Halko, Martinsson and Tropp 2011)."""
    sample = rows.T @ generator.standard_normal((len(rows), _SKETCH_SIZE))
    return np.linalg.qr(rows.T @ (rows @ sample))[0]


def shows_structure(pilot: PilotSample, directions: np.ndarray) -> bool:
    """Whether the value lies in a small part of the space, or follows a cubic along the leading directions."""
    first_round = slice(len(pilot.z) // ROUNDS)
    z = pilot.z[first_round]
    if fitting.effective_size(pilot.magnitudes[first_round]) < len(z) / 4:
        return True
    leading = z @ directions[:4].T if len(directions) else z[:, :4]
    design = np.column_stack([leading**power for power in range(4)])
    values = pilot.values[first_round]
    residuals = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    return bool((residuals.var(0) < 0.8 * values.var(0)).any())
