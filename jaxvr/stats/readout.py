"""What a source hands to an estimand: the means of the recorded rows, their errors, and the evidence for them."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxvr.arrays import xp
from jaxvr.stats.diagnostics import Diagnostic, Diagnostics, none_raised
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.sums.count import Count
from jaxvr.stats.sums.moments import Moments
from jaxvr.types import Flag, NDArray


class MeanErrors(NamedTuple):
    """How well the controls' means are known, where they were themselves estimated."""

    stderr: NDArray  # (q,)
    df: NDArray
    ok: NDArray


class Evidence(NamedTuple):
    """The sufficient statistics of a run. Those of separate runs can be pooled."""

    moments: Moments
    alpha: NDArray | None  # the fixed (q, p) table, if α was given
    k: NDArray  # the size of a group
    groups: Count
    n: Count
    keys: tuple[NDArray, ...] = ()  # of the runs; none for output in hand
    digests: tuple[NDArray, ...] = ()  # of output in hand, so that data which is merged twice is noticed
    mean_errors: MeanErrors | None = None
    log_scale: NDArray | None = None  # for an ``Unnormalized``: the values' rows were divided by its exponential


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Readout:
    """Estimates of p outputs, as flat vectors, with all that is known of their errors.

    It is the working form of an ``Estimate``: sources and estimands compute with it, and users never see it.

    Attributes:
        mean, stderr, variance_reduction: shape (p,).
        df: the degrees of freedom, one number for all outputs.
        alpha: the controls' coefficients, shape (q, p); None without controls.
        rounding: how far floating point alone may have moved each mean.
        skew: the skewness by which each interval is widened on the side of its long tail.
        unseen: one over the number of trials for an event that never happened, minus that for one that always did,
            and otherwise 0.
        growth: how many times as many evaluations might cure what is flagged.
        diagnostics: the flags of all that was tested.
        evidence: what the numbers were read from.
        layout: the structure of the outputs.
        warmup, bias_ratio, rhat: for long runs, the deleted start, each remaining bias ÷ ``stderr``, and the largest
            R-hat among the outputs whose runs disagree.
        ess: each output's effective sample size, for long runs and for weights.
        bias: for finite differences, the estimated bias of each output of the estimand. A result keeps it as
            ``bias_ratio``.
        log_normalizer: for an ``Unnormalized``, the readout of log E[weight].
        estimand: what made these numbers from the evidence, if they are more than its plain means. Merging asks it
            again of the pooled evidence.
        home: where the result belongs, if it was worked out in NumPy from arrays that were committed to a device.
    """

    mean: NDArray
    stderr: NDArray
    df: NDArray
    alpha: NDArray | None
    variance_reduction: NDArray
    rounding: NDArray
    skew: NDArray
    unseen: NDArray
    growth: NDArray
    diagnostics: Diagnostics
    evidence: Evidence
    layout: OutputLayout = dataclasses.field(metadata={"static": True})
    warmup: NDArray | None = None
    bias_ratio: NDArray | None = None
    rhat: NDArray | None = None
    ess: NDArray | None = None
    bias: NDArray | None = None
    log_normalizer: "Readout | None" = None
    estimand: Hashable | None = dataclasses.field(default=None, metadata={"static": True})
    home: jax.sharding.Sharding | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def n(self) -> int | NDArray:
        """The number of evaluations."""
        return self.evidence.n.value

    @property
    def ok(self) -> NDArray:
        return none_raised(self.diagnostics)

    @property
    def error(self) -> NDArray:
        """The standard error and the rounding error together."""
        return xp.hypot(self.stderr, self.rounding)

    @property
    def double(self) -> bool:
        """Whether the evidence is in double precision, which data in hand can be even when JAX is not."""
        return self.evidence.moments.table.dtype == np.float64

    def raised(self, diagnostic: Diagnostic) -> NDArray:
        """The flags of one diagnostic; false if it was not tested."""
        return self.diagnostics.get(diagnostic, np.zeros((), bool))

    def flag(self, flags: Mapping[Diagnostic, Flag]) -> "Readout":
        """The readout with these diagnostics set, in place of any earlier flags of theirs."""
        checked = {Diagnostic(key): np.bool_(flag) if isinstance(flag, bool) else flag for key, flag in flags.items()}
        return dataclasses.replace(self, diagnostics=self.diagnostics | checked)  # type: ignore[arg-type]
