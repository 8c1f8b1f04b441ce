"""What can spoil a result, and the message that explains each.

A result carries a boolean array for each diagnostic that was tested, so that its status survives ``jit``.
"""

import enum
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxvr import checks
from jaxvr.arrays import xp
from jaxvr.types import Flag, NDArray, Scalar

BIAS_LIMIT = 0.5  # standard errors; at this bias a 95% interval covers 92% of the time

_SURVIVES_MERGING = True
_NAMES_LISTED = 4
_LARGEST_ADVISED_N = 1e30


class Diagnostic(enum.StrEnum):
    """A reason not to trust a result. Warnings are listed in this order.

    A member's value is its key in saved files, so it must never change.

    Attributes:
        message: the warning, with fields that ``explain`` fills in.
        survives_merging: whether a merged result inherits it from its runs. The others are tested afresh on the
            pooled data.
    """

    message: str
    survives_merging: bool

    def __new__(cls, key: str, message: str = "", survives_merging: bool = False) -> "Diagnostic":
        member = str.__new__(cls, key)
        member._value_ = key
        member.message = message
        member.survives_merging = survives_merging
        return member

    NOT_FINITE = (
        "not finite",
        "NaN or infinity turned up{outputs}, so there is no estimate. Look for a log, a root or a division at "
        "extreme inputs, or for overflow.",
    )
    NO_VARIATION = (
        "no variation",
        "No variation was seen{outputs}, so the standard error says nothing. If this is a rare event that never "
        "happened, the interval ends at the most that its chance can be: raise n tenfold or more, or use importance "
        "sampling.",
    )
    HEAVY_TAIL = (
        "heavy tail",
        "A few of the largest values carry the variance{outputs}: the tail is too heavy for this n, so the mean and "
        "its error bar are likely too small. About n = {enough} might do, if the variance is finite at all; or use "
        "importance sampling, or cap the output.",
    )
    RARE_EVENT = (
        "rare event",
        "A rare event was seen too few times{outputs} for an error bar. About n = {enough} would do, or use "
        "importance sampling.",
    )
    FEW_WEIGHTS = (
        "weights",
        "A few weights carry the whole sum{outputs}, so the mean and its error bar are likely too small. Sample "
        "nearer to where the value counts, with a smaller shift or a wider spread; as it is, it would take n = "
        "{enough} or more. "
        "Weights that are known only up to a constant belong in an Unnormalized, not a Weighted.",
    )
    UNDERFLOW = (
        "underflow",
        "The weights are so small{outputs} that some have been rounded to zero, so the mean may be too low. If they "
        "are known only up to a constant, return an Unnormalized. Otherwise use float64 (jax.enable_x64).",
    )
    BEYOND_GRID = (
        "grid",
        "The mean{outputs} rests on outcomes as rare as the ends of the grid of uniforms, which in float32 stops "
        "6e-8 short of 0 and 1. What lies beyond is missing, and no n cures that. Use float64 (jax.enable_x64), or "
        "importance sampling.",
    )
    TOO_FEW_GROUPS = (
        "too few groups",
        "There are too few independent groups for an error bar, given the number of controls. Raise n (or the "
        "replications, or Sobol's replicates), or use fewer controls.",
    )
    WRONG_MEAN = (
        "wrong mean",
        "The sample mean of {controls} is far from its stated mean. A wrong `means` biases the estimate: check it. A "
        "control too rare or too skewed for this n looks the same.",
    )
    DOUBTFUL_MEAN = (
        "doubtful mean",
        "An Estimate that was given in `means` is not ok, so its error is not known. See its own warnings.",
    )
    SAME_KEY = (
        "same key",
        "Two of the merged runs used the same key, so they are not independent and the interval is too narrow. Give "
        "each run its own key from jax.random.split.",
        _SURVIVES_MERGING,
    )
    SAME_DATA = (
        "same data",
        "Two of the merged results were made from the same data, so they are not independent and the interval is "
        "too narrow. Give each result once.",
        _SURVIVES_MERGING,
    )
    MERGED_RUNS_DISAGREE = (
        "merged runs disagree",
        "The means of two of the merged runs are far apart for their errors. Merge only runs of one model, with the "
        "same arguments.",
        _SURVIVES_MERGING,
    )
    SAME_RUNS = (
        "same runs",
        "All replications are the same{outputs}, so there is no error bar. Does the step ignore the random numbers "
        "that it is given, as one does that draws from a key in its state?",
        _SURVIVES_MERGING,
    )
    TOLERANCE_NOT_MET = (
        "tolerance",
        "The run stopped at max_n before the tolerance was met{outputs}. Raise max_n, loosen the tolerance or use a "
        "better sampler.",
    )
    TOO_FEW_EVENTS = (
        "rare",
        "The variance rests on very few evaluations{outputs}, so the error bar is unreliable. Raise max_n, or use "
        "importance sampling for a rare event.",
    )
    INITIAL_BIAS = (
        "bias",
        "The output still drifts after the warm-up{outputs}, by enough to spoil the interval. Use a longer warm-up "
        "and longer runs, with fewer replications if need be; or the system never settles.",
        _SURVIVES_MERGING,
    )
    SHORT_RUN = (
        "short",
        "The run is too short for how slowly it varies{outputs}: the effective sample size is too small for an error "
        "bar. Run about {enough} steps, or use several replications; or the system never settles.",
        _SURVIVES_MERGING,
    )
    SKEWED_RUN = (
        "skewed",
        "The run is too short for how skewed it is{outputs}: a few excursions carry the variance. Run about {enough} "
        "steps, or use several replications.",
        _SURVIVES_MERGING,
    )
    SWITCHING = (
        "switching",
        "The run stays at one level for long stretches{outputs}, as one does that seldom switches between states, so "
        "it is too short for an error bar. Run about {enough} steps, or start several replications apart.",
        _SURVIVES_MERGING,
    )
    RUNS_DISAGREE = (
        "disagree",
        "The runs differ{outputs} by more than their own variation explains{rhat}. They have not forgotten their "
        "starts, or stay in different modes: run longer, or delete more.",
        _SURVIVES_MERGING,
    )
    RUN_LEFT_OUT = (
        "run left out",
        "Ending too early to get past the warm-up, {runs} (counted from 0) had to be left out. If what stopped it "
        "depends on the output, the other runs are a biased sample. Otherwise remove it, or run it again.",
        _SURVIVES_MERGING,
    )
    DEPENDENT_ROWS = (
        "dependent",
        "Neighbouring rows are alike, so unless they were sorted they are not independent trials, and the error bar "
        "is too small. Use `jaxvr steady` for the steps of a run, or --group-size for rows that belong together.",
    )
    TRANSPOSED = (
        "transposed",
        "The array has far more replications than steps, so it looks transposed. The shape must be (replications, "
        "steps); if it is, give `warmup` and more than 32 steps.",
        _SURVIVES_MERGING,
    )
    STEP_CAP = (
        "step cap",
        "A replication reached max_steps before its horizon, so there is no estimate. Raise max_steps, and check "
        "that the durations are positive.",
        _SURVIVES_MERGING,
    )
    SHORT_HORIZON = (
        "horizon",
        "A replication's horizon is not beyond the warm-up, so it has nothing to average. Lower `warmup` or raise "
        "`horizon`.",
        _SURVIVES_MERGING,
    )
    NONLINEAR_STATISTIC = (
        "bends",
        "The statistic bends too much within the error of the means{outputs}, as a ratio does whose denominator "
        "cannot be told from zero, so its error bar means little. Raise n.",
    )
    CANCELLATION = (
        "digits",
        "The statistic is a small difference of large means{outputs}, and their rounding has swamped it. Take the "
        "offset away inside the model, or use float64.",
    )
    EXTREME_QUANTILE = (
        "extreme",
        "q is too extreme for n: too few outcomes lie beyond the quantile to place it. About n = {enough} would do, "
        "or use importance sampling.",
    )
    LEVELS_DIVERGE = (
        "levels",
        "The levels' corrections or their variances do not fall, so the limit is not being approached. Check that "
        "each level's fine and coarse simulations share their random numbers.",
    )
    MAX_LEVEL = (
        "last level",
        "The bias that is left at max_level keeps the interval wider than atol. Raise max_level or atol.",
    )
    ZERO_MEAN = (
        "zero mean",
        "The mean cannot be told from zero, so a relative tolerance cannot be met. Pass `atol` as well.",
    )
    FLAT_SCORE = (
        "flat score",
        "The search stalled: the score is flat, or never reaches the threshold, so the event may be impossible. Use "
        "a score that rises toward it; if one normal must pass 5 in float32, use from_normals. A draw that from_key "
        "cannot count cannot be steered.",
        _SURVIVES_MERGING,
    )
    SEARCH_CUT_SHORT = (
        "search cut short",
        "The search spent its budget before it reached the threshold: the event is too rare for this n, or "
        "impossible. Raise n.",
        _SURVIVES_MERGING,
    )
    DISCONTINUITY = (
        "jump",
        "The model jumps as a parameter moves, and the derivative lacks what that adds, so it may be wrong: {places}.",
        _SURVIVES_MERGING,
    )
    WILD_DERIVATIVE = (
        "wild derivative",
        "The pathwise derivative is heavy-tailed or not finite{outputs}, as that of a square root is near zero. If "
        'the value itself is finite, try method="differences".',
    )
    DIFFERENCES_DISAGREE = (
        "differences disagree",
        "The derivative disagrees with differences of the model's values on common random numbers, so it is likely "
        "wrong. The model may have a discontinuity that was not found, or a wrong custom derivative rule. Try "
        'method="differences", or float64.',
        _SURVIVES_MERGING,
    )
    LARGE_STEP = (
        "large step",
        "The differences change too much with the step{outputs} for their bias to be measured. Pass a smaller `step`; "
        "or the mean may have no derivative here.",
        _SURVIVES_MERGING,
    )
    TUNING_DIVERGED = (
        "diverged",
        "Tuning diverged: the variance became NaN or infinite, or ended far above where it began. Lower the "
        "optimiser's learning rate, or use the default optimiser.",
    )
    MEAN_MOVES = (
        "mean moves",
        "The family's mean moves with its parameters, so it is not unbiased and the tuned estimate would be wrong. "
        "Check the control's mean or the likelihood ratio.",
    )
    MEAN_HAS_SLOPE = (
        "slope",
        "The pathwise derivative of the family's mean is not zero. Either the mean moves with the parameters, so the "
        "family is not unbiased, or it jumps and the gradient is wrong: then return a Weighted.",
    )


# A flag is one boolean, or has one for each output; WRONG_MEAN has one for each control, and RUN_LEFT_OUT for each run.
Diagnostics: TypeAlias = dict[Diagnostic, NDArray]

# The ways in which a variance rests on too few evaluations.
THIN_VARIANCE = (Diagnostic.HEAVY_TAIL, Diagnostic.RARE_EVENT, Diagnostic.FEW_WEIGHTS)


def none_raised(diagnostics: Diagnostics) -> NDArray:
    """Whether every flag is false."""
    return ~functools.reduce(xp.logical_or, map(xp.any, diagnostics.values()))


def thin_variance(diagnostics: Diagnostics) -> NDArray:
    """For each output, whether its variance rests on too few evaluations."""
    return functools.reduce(xp.logical_or, (diagnostics[each] for each in THIN_VARIANCE))


def explain(
    diagnostics: Diagnostics,
    ok: Flag,
    outputs: Sequence[str] = (),
    *,
    enough: Scalar = 1,
    places: str = "",
    rhat: Scalar | None = None,
) -> list[str]:
    """The message of each diagnostic that is raised.

    Args:
        diagnostics: the flags. Under ``vmap`` they start with the batch's axes.
        ok: the result's status, whose shape is the batch's.
        outputs: the name of each output.
        enough: the number of evaluations that might cure what is raised.
        places: the source lines of the discontinuities that a derivative could not follow.
        rhat: the R-hat of runs that disagree.
    """
    if checks.is_traced(diagnostics):
        raise TypeError("`warnings` are sentences, which jit cannot hold. Use `ok`, or read them outside.")
    messages = []
    for diagnostic in Diagnostic:
        if diagnostic not in diagnostics or not np.asarray(diagnostics[diagnostic]).any():
            continue
        flags = np.reshape(np.asarray(diagnostics[diagnostic]), (np.size(ok), -1))
        columns = np.flatnonzero(flags.any(0)).tolist()
        by_output = flags.shape[1] == len(outputs) > 1
        message = diagnostic.message.format(
            outputs=f" in output {_list([outputs[j] for j in columns])}" if by_output else "",
            controls="the control" if flags.shape[1] == 1 else f"control {_list([str(j) for j in columns])}",
            runs=f"run{'s' if len(columns) > 1 else ''} {_list([str(j) for j in columns])}",
            enough=_round_up(float(np.nanmax(enough, initial=1))),
            places=places,
            rhat="" if rhat is None else f": the rank-normalised R-hat is {np.max(rhat):.3f}",
        )
        if np.ndim(ok):
            message += f" ({flags.any(1).sum()} of {len(flags)} results.)"
        messages.append(message)
    return messages


def _list(names: list[str]) -> str:
    shown = ", ".join(names[:_NAMES_LISTED])
    return shown if len(names) <= _NAMES_LISTED else f"{shown} and {len(names) - _NAMES_LISTED} more"


def _round_up(count: float) -> str:
    """To one significant digit."""
    count = min(count, _LARGEST_ADVISED_N)
    unit = 10 ** math.floor(math.log10(count))
    return f"{math.ceil(count / unit) * unit:,}"
