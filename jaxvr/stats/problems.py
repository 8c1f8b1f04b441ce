"""What can spoil a result, and the sentence that explains each.

A result carries a dict from these names to boolean arrays, so that its status survives ``jit``.
"""

import functools
from typing import Any

import numpy as np

from jaxvr import checks
from jaxvr.arrays import xp

BIAS_LIMIT = 0.5  # standard errors; at this bias a 95% interval covers 92% of the time

SENTENCES = {
    "not finite": "NaN or infinity turned up{outputs}, so there is no estimate. Look for a log, a root or "
    "a division at extreme inputs, or for overflow.",
    "no variation": "No variation was seen{outputs}, so the standard error says nothing. If this is a rare "
    "event that never happened, raise n or use importance sampling.",
    "too few groups": "There are too few independent groups for an error bar, given the number of controls. "
    "Raise n (or the replications, or Sobol's replicates), or use fewer controls.",
    "wrong mean": "The sample mean of {controls} is far from its stated mean. A wrong `means` biases the "
    "estimate: check it. A control too rare or too skewed for this n looks the same.",
    "same key": "Two of the merged runs used the same key, so they are not independent and the interval is "
    "too narrow. Give each run its own key from jax.random.split.",
    "tolerance": "The run stopped at max_n before the tolerance was met{outputs}. Raise max_n, loosen the "
    "tolerance or use a better sampler.",
    "rare": "The variance rests on very few evaluations{outputs}, so the error bar is unreliable. Raise "
    "max_n, or use importance sampling for a rare event.",
    "bias": "The output still drifts after the warm-up{outputs}, by enough to spoil the interval. Use a "
    "longer warm-up and longer runs, with fewer replications if need be; or the system never settles.",
    "short": "The run is too short for how slowly it varies{outputs}: the effective sample size is too small "
    "for an error bar. Run longer, or use several replications; or the system never settles.",
    "transposed": "The array has far more replications than steps, so it looks transposed. The shape must be "
    "(replications, steps); if it is, give `warmup` and more than 32 steps.",
    "step cap": "A replication reached max_steps before its horizon, so there is no estimate. Raise "
    "max_steps, and check that the durations are positive.",
    "horizon": "A replication's horizon is not beyond the warm-up, so it has nothing to average. Lower "
    "`warmup` or raise `horizon`.",
    "diverged": "Tuning diverged: the variance became NaN or infinite, or ended far above where it began. "
    "Lower the optimiser's learning rate, or use the default optimiser.",
    "mean moves": "The family's mean moves with its parameters, so it is not unbiased and the tuned estimate "
    "would be wrong. Check the control's mean or the likelihood ratio.",
    "slope": "The pathwise derivative of the family's mean is not zero. Either the mean moves with the "
    "parameters, so the family is not unbiased, or it jumps and the gradient is wrong: then return a Weighted.",
}


def none_of(problems: dict[str, Any]) -> Any:
    """Whether no flag is raised."""
    return ~functools.reduce(xp.logical_or, map(xp.any, problems.values()))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def explain(problems: dict[str, Any], ok: Any, outputs: list[str]) -> list[str]:
    """The sentences for the raised flags. Under ``vmap``, ``ok`` has the batch's shape."""
    if checks.is_traced(problems):
        raise TypeError("`warnings` are sentences, which jit cannot hold. Use `ok`, or read them outside.")
    sentences = []
    for name in filter(problems.__contains__, SENTENCES):
        flags = np.asarray(problems[name])
        if not flags.any():
            continue
        flags = flags.reshape(np.size(ok), -1)
        where = np.flatnonzero(flags.any(0))
        named = flags.shape[1] == len(outputs) > 1
        sentence = SENTENCES[name].format(
            outputs=f" in output {_listed([outputs[j] for j in where])}" if named else "",
            controls="the control" if flags.shape[1] == 1 else f"control {_listed([str(j) for j in where])}",
        )
        sentences.append(sentence + (f" ({flags.any(1).sum()} of {len(flags)} results.)" if np.ndim(ok) else ""))
    return sentences
