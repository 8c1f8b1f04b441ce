"""Pooling the results of separate runs."""

import functools
import itertools
import operator

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, to_host, xp
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.stats import moments
from jaxvr.stats.problems import BIAS_LIMIT
from jaxvr.stats.result import Estimate, conclude, flagged, flatten_outputs, on_device
from jaxvr.stats.statistic import applied

# Pooling cures none of these.
_LASTING = (
    "same key", "bias", "short", "skewed", "switching", "transposed", "step cap", "horizon", "flat score",
    "search cut short", "same runs", "jump", "disagree",
)  # fmt: skip


@library_settings()
def merge(*estimates: Estimate) -> Estimate:
    """The estimate that the pooled groups of several runs would give, with α fitted on all of them.

    The runs need the same model, sampler, group size and ``alpha``, and different keys. They may also
    come as one list.
    """
    if len(estimates) == 1 and isinstance(estimates[0], list | tuple):
        estimates = tuple(estimates[0])
    if not estimates or not all(isinstance(one, Estimate) for one in estimates):
        raise TypeError("`merge` takes one or more Estimates, as in merge(a, b).")
    first = estimates[0]._evidence
    for one in estimates:
        other = one._evidence
        if one._layout.derived:
            raise ValueError(
                "Quantiles, multilevel results and a statistic from a file are not means of their groups. Run again "
                "with a larger n."
            )
        if xp.ndim(one.ok):
            raise ValueError("`merge` got a batch of results. Pass them one by one, or call it under jax.vmap.")
        if (one._layout, other.statistic) != (estimates[0]._layout, first.statistic) or (one.warmup is None) != (
            estimates[0].warmup is None
        ):
            raise ValueError("These results have different outputs, controls or statistics. Merge runs of one model.")
        if (other.alpha is None, other.moments.folds) != (first.alpha is None, first.moments.folds):
            raise ValueError("These results were made with different `alpha`. Use the same for every run.")
        if one.warmup is not None and not checks.is_traced(other.groups) and other.groups.value < 2:
            raise ValueError("A single long run has no independent groups to pool. Use at least 2 replications.")
        if not checks.is_traced(first, other):
            if float(other.k) != float(first.k):
                raise ValueError(
                    f"These results have groups of {first.k:.0f} and of {other.k:.0f} points. Use the same "
                    "sampler, and with Sobol the same n."
                )
            if first.alpha is not None and not np.array_equal(np.asarray(other.alpha), first.alpha):
                raise ValueError("These results were made with different `alpha`. Use the same for every run.")
    if checks.is_traced(estimates):
        return _merged(estimates)
    # On the host, results from any devices can meet.
    double = any(one._evidence.moments.table.dtype == np.float64 for one in estimates)
    with jax.enable_x64(double):
        result = canonicalize(to_host(_merged(to_host(estimates))))
    return result if double and float_dtype() != np.float64 else on_device(result)


def _merged(estimates: tuple[Estimate, ...]) -> Estimate:
    parts = [one._evidence for one in estimates]
    stack = jax.tree.map(lambda *leaves: xp.stack(leaves), *(part.moments for part in parts))
    keys = tuple(itertools.chain.from_iterable(part.keys for part in parts))
    counts = [functools.reduce(operator.add, (getattr(part, name) for part in parts)) for name in ("groups", "n")]
    layout, statistic = estimates[0]._layout, parts[0].statistic
    evidence = parts[0]._replace(moments=moments.merge(stack), groups=counts[0], n=counts[1], keys=keys)
    result = conclude(evidence, layout if statistic is None else statistic.layout, estimates[0].warmup is None)
    result = result if statistic is None else applied(result, statistic.function)

    raised = {name: [one._problems[name] for one in estimates if name in one._problems] for name in _LASTING}
    flags = {name: xp.stack(each).any(0) for name, each in raised.items() if each}
    if keys:
        words = xp.stack(keys)
        flags["same key"] = (words[:, None] == words).all(-1).sum() > len(keys)
    if estimates[0].warmup is None:
        return flagged(result, flags)
    share = stack.sums.size.sum(1) / stack.sums.size.sum()
    bias = sum(
        w * flatten_outputs(one.bias_ratio) * flatten_outputs(one.stderr)
        for w, one in zip(share, estimates, strict=True)
    )
    bias_ratio = safe_divide(bias, flatten_outputs(result.stderr))
    return flagged(
        result,
        flags | {"bias": flags["bias"] | (bias_ratio > BIAS_LIMIT)},
        warmup=xp.stack([one.warmup for one in estimates]).min(),
        bias_ratio=layout.unflatten(bias_ratio),
        ess=jax.tree.map(lambda *each: sum(each), *(one.ess for one in estimates)),
    )
