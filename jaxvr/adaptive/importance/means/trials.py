"""Trying a change of variables with the program that the pilot has already compiled.

A run of its own would compile the model once more for each trial, which takes far longer than the trial does. So the
points, the change of variables and the statistics are computed in NumPy. Nothing that a trial finds reaches the user's
estimate.
"""

import numpy as np

from jaxvr.adaptive.importance.change_of_variables import AdaptedModel
from jaxvr.adaptive.importance.evaluator import ModelEvaluator, draw_grid_uniforms
from jaxvr.sampling import sobol
from jaxvr.sampling.addressing import groups_for
from jaxvr.sampling.grid import uniform_grid
from jaxvr.sampling.samplers import Antithetic, Sampler
from jaxvr.sources.in_hand.data import analyse
from jaxvr.sources.in_hand.observations import IndependentRows
from jaxvr.stats.readout import Readout


def run_trial(evaluator: ModelEvaluator, model: AdaptedModel, sampler: Sampler, n: int) -> Readout:
    """Return what a run would measure of this adaptation of the evaluator's model."""
    groups, group_size = groups_for(sampler, model.dim, n)
    u = _draw_groups(evaluator.generator, sampler, groups, group_size, model.dim).reshape(-1, model.dim)
    z, log_weight = model.transform(u)
    with np.errstate(all="ignore"):
        value, controls = model.reweight(evaluator.outputs(np.asarray(z)), u, log_weight)
        rows = IndependentRows(
            value, controls, 0.0, weights=None, alpha=None, group_size=group_size, folds=1, joint=False
        )
        return analyse(IndependentRows.measure, rows)


def _draw_groups(
    generator: np.random.Generator, sampler: Sampler, groups: int, group_size: int, dim: int
) -> np.ndarray:
    """Draw antithetic pairs, scrambled Sobol nets or else Latin hypercubes, with shape (groups, group_size, dim)."""
    if isinstance(sampler, Antithetic):
        u = draw_grid_uniforms(generator, groups, 1, dim)
        return np.concatenate([u, 1 - u], 1)
    bits, word = uniform_grid()
    if isinstance(sampler, sobol.Sobol):
        scrambles = generator.integers(2**bits, size=(sampler.layers, groups, 1, dim), dtype=word)
        digits = sobol.unscrambled_digits(np.arange(group_size, dtype=np.uint32)[:, None], dim)
        cells = sobol.grid_cells(digits.astype(word), scrambles)
    else:
        ordered_strata = np.broadcast_to(np.arange(group_size)[:, None], (groups, group_size, dim))
        strata = generator.permuted(ordered_strata, axis=1)
        cells = np.floor((strata + draw_grid_uniforms(generator, groups, group_size, dim)) / group_size * 2.0**bits)
    return (cells + 0.5) * 2.0**-bits
