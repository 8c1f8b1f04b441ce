"""What can spoil a result, and the sentence that explains each.

A result carries a dict from these names to boolean arrays, so that its status survives ``jit``.
"""

import functools
import math
from typing import Any

import numpy as np

from jaxvr import checks
from jaxvr.arrays import xp

BIAS_LIMIT = 0.5  # standard errors; at this bias a 95% interval covers 92% of the time

THIN = ("heavy tail", "rare event", "weights")  # the ways in which a variance rests on too few evaluations

SENTENCES = {
    "not finite": "NaN or infinity turned up{outputs}, so there is no estimate. Look for a log, a root or "
    "a division at extreme inputs, or for overflow.",
    "no variation": "No variation was seen{outputs}, so the standard error says nothing. If this is a rare "
    "event that never happened, the interval ends at the most that its chance can be: raise n tenfold or more, "
    "or use importance sampling.",
    "heavy tail": "A few of the largest values carry the variance{outputs}: the tail is too heavy for this n, so "
    "the mean and its error bar are likely too small. About n = {enough} might do, if the variance is finite "
    "at all; or use importance sampling, or cap the output.",
    "rare event": "A rare event was seen too few times{outputs} for an error bar. About n = {enough} would do, "
    "or use importance sampling.",
    "weights": "A few weights carry the whole sum{outputs}, so the mean and its error bar are likely too small. "
    "Sample nearer to where the value counts, with a smaller shift or a wider spread; as it is, it would take "
    "n = {enough} or more.",
    "grid": "The mean{outputs} rests on outcomes as rare as the ends of the grid of uniforms, which in float32 stops "
    "6e-8 short of 0 and 1. What lies beyond is missing, and no n cures that. Use float64 (jax.enable_x64), or "
    "importance sampling.",
    "too few groups": "There are too few independent groups for an error bar, given the number of controls. "
    "Raise n (or the replications, or Sobol's replicates), or use fewer controls.",
    "wrong mean": "The sample mean of {controls} is far from its stated mean. A wrong `means` biases the "
    "estimate: check it. A control too rare or too skewed for this n looks the same.",
    "same key": "Two of the merged runs used the same key, so they are not independent and the interval is "
    "too narrow. Give each run its own key from jax.random.split.",
    "same runs": "All replications are the same{outputs}, so there is no error bar. Does the step ignore the random "
    "numbers that it is given, as one does that draws from a key in its state?",
    "tolerance": "The run stopped at max_n before the tolerance was met{outputs}. Raise max_n, loosen the "
    "tolerance or use a better sampler.",
    "rare": "The variance rests on very few evaluations{outputs}, so the error bar is unreliable. Raise "
    "max_n, or use importance sampling for a rare event.",
    "bias": "The output still drifts after the warm-up{outputs}, by enough to spoil the interval. Use a "
    "longer warm-up and longer runs, with fewer replications if need be; or the system never settles.",
    "short": "The run is too short for how slowly it varies{outputs}: the effective sample size is too small "
    "for an error bar. Run about {enough} steps, or use several replications; or the system never settles.",
    "skewed": "The run is too short for how skewed it is{outputs}: a few excursions carry the variance. Run about "
    "{enough} steps, or use several replications.",
    "switching": "The run stays at one level for long stretches{outputs}, as one does that seldom switches between "
    "states, so it is too short for an error bar. Run about {enough} steps, or start several replications apart.",
    "disagree": "The runs differ{outputs} by more than their own variation explains{rhat}. They have not forgotten "
    "their starts, or stay in different modes: run longer, or delete more.",
    "dependent": "Neighbouring rows are alike, so unless they were sorted they are not independent trials, and the "
    "error bar is too small. Use `jaxvr steady` for the steps of a run, or --group-size for rows that belong together.",
    "transposed": "The array has far more replications than steps, so it looks transposed. The shape must be "
    "(replications, steps); if it is, give `warmup` and more than 32 steps.",
    "step cap": "A replication reached max_steps before its horizon, so there is no estimate. Raise "
    "max_steps, and check that the durations are positive.",
    "horizon": "A replication's horizon is not beyond the warm-up, so it has nothing to average. Lower "
    "`warmup` or raise `horizon`.",
    "bends": "The statistic bends too much within the error of the means{outputs}, as a ratio does whose "
    "denominator cannot be told from zero, so its error bar means little. Raise n.",
    "digits": "The statistic is a small difference of large means{outputs}, and their rounding has swamped it. Take "
    "the offset away inside the model, or use float64.",
    "extreme": "q is too extreme for n: too few outcomes lie beyond the quantile to place it. About n = {enough} "
    "would do, or use importance sampling.",
    "levels": "The levels' corrections or their variances do not fall, so the limit is not being approached. Check "
    "that each level's fine and coarse simulations share their random numbers.",
    "last level": "The bias that is left at max_level keeps the interval wider than atol. Raise max_level or atol.",
    "flat score": "The search stalled: the score is flat, or never reaches the threshold, so the event may be "
    "impossible. Use a score that rises toward it; if one normal must pass 5 in float32, use from_normals. "
    "A draw that from_key cannot count cannot be steered.",
    "search cut short": "The search spent its budget before it reached the threshold: the event is too rare for this "
    "n, or impossible. Raise n.",
    "jump": "The model jumps as a parameter moves, and the derivative lacks what that adds, so it may be wrong: "
    "{places}.",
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


def thin(problems: dict[str, Any]) -> Any:
    return functools.reduce(xp.logical_or, (problems[name] for name in THIN))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _rounded_up(count: float) -> str:
    unit = 10 ** math.floor(math.log10(min(count, 1e30)))
    return f"{math.ceil(min(count, 1e30) / unit) * unit:,}"


def explain(
    problems: dict[str, Any], ok: Any, outputs: list[str], n: Any = 0, more: Any = 1, places: str = "", rhat: Any = None
) -> list[str]:
    """The sentences for the raised flags. Under ``vmap``, ``ok`` has the batch's shape.

    ``more`` times the ``n`` evaluations might cure them.
    """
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
            places=places,
            rhat="" if rhat is None else f": the rank-normalised R-hat is {np.max(rhat):.3f}",
            enough=_rounded_up(np.nanmax(np.asarray(n, float) * np.asarray(more), initial=1)),
            controls="the control" if flags.shape[1] == 1 else f"control {_listed([str(j) for j in where])}",
        )
        sentences.append(sentence + (f" ({flags.any(1).sum()} of {len(flags)} results.)" if np.ndim(ok) else ""))
    return sentences
