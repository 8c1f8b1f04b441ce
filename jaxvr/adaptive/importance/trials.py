"""Trying a change of variables with the program that the pilot has compiled.

A run of its own would compile the model once more for each trial, which takes far longer than the trial does. So the
points, the change and the statistics are NumPy's here. Nothing that a trial finds reaches an estimate.
"""

import numpy as np
from scipy import special

from jaxvr.adaptive.importance.change_of_variables import Changed
from jaxvr.adaptive.importance.probing import Probe, host_uniforms
from jaxvr.arrays import to_host
from jaxvr.numerics import float_dtype
from jaxvr.sampling import sobol
from jaxvr.sampling.addressing import groups_for
from jaxvr.sampling.generator import uniform_grid
from jaxvr.sampling.samplers import Antithetic, Sampler
from jaxvr.sources.in_hand.observations import analysed, summary
from jaxvr.stats.result import Estimate


def _groups(generator: np.random.Generator, sampler: Sampler, groups: int, k: int, dim: int) -> np.ndarray:
    """Of nets, pairs, or else Latin hypercubes: shape (groups, k, dim)."""
    bits, word = uniform_grid()
    if isinstance(sampler, Antithetic):
        return np.concatenate([u := host_uniforms(generator, groups, 1, dim), 1 - u], 1)
    if isinstance(sampler, sobol.Sobol):
        words = generator.integers(2**bits, size=(sampler.layers, groups, 1, dim), dtype=word)
        cells = sobol.cells(sobol.plain(np.arange(k, dtype=np.uint32)[:, None], dim).astype(word), words)
    else:
        strata = generator.permuted(np.broadcast_to(np.arange(k)[:, None], (groups, k, dim)), axis=1)
        cells = np.floor((strata + host_uniforms(generator, groups, k, dim)) / k * 2.0**bits)
    return (cells + 0.5) * 2.0**-bits


def trial(probe: Probe, model: Changed, sampler: Sampler, n: int) -> Estimate:
    """What ``estimate`` would give for the probe's model in these variables."""
    groups, k = groups_for(sampler, model.dim, n)
    u = _groups(probe.generator, sampler, groups, k, model.dim).reshape(-1, model.dim)
    z, log_weight = model.points(u)
    with np.errstate(all="ignore"):
        data = model.weighted(*probe.outputs(z), log_weight, special.ndtri(u[:, :1]).astype(float_dtype()))
        return to_host(analysed(summary, (data, None if data[1] is None else 0.0, None), (k, 1, False)))
