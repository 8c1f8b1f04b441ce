"""Independent observations in hand, or independent groups of them."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxvr import checks
from jaxvr.arrays import tree_stop_gradient, xp
from jaxvr.numerics import float_dtype
from jaxvr.sources.in_hand import weighted
from jaxvr.sources.in_hand.data import as_array
from jaxvr.sources.in_hand.runs import AlignedRuns
from jaxvr.stats.analysis import tails
from jaxvr.stats.analysis.inference import read_off
from jaxvr.stats.diagnostics import THIN_VARIANCE, Diagnostic
from jaxvr.stats.readout import Evidence, MeanErrors, Readout
from jaxvr.stats.records.estimated_means import estimates_in, mean_errors, plain_means
from jaxvr.stats.records.layout import OutputLayout, alpha_mode
from jaxvr.stats.records.outputs import Controlled, Weighted
from jaxvr.stats.records.rows import to_rows
from jaxvr.stats.sums import moments, running
from jaxvr.stats.sums.count import Count
from jaxvr.types import Alpha, NDArray, PyTree, Scalar


def _as_columns(data: PyTree, name: str) -> PyTree:
    """Arrays with a row for each observation. A tuple or dict is a pytree, and a list holds the rows."""
    if isinstance(data, tuple) and all(np.isscalar(item) for item in data):
        data = list(data)
    tree = jax.tree.map(lambda x: as_array(x, name), data, is_leaf=lambda x: isinstance(x, list))
    leaves = jax.tree.leaves(tree)
    if not leaves or any(leaf.ndim == 0 or len(leaf) == 0 for leaf in leaves):
        raise ValueError(f"`{name}` needs a row for each observation, got shape {jax.tree.map(np.shape, tree)}.")
    return tree


def _as_weights(weights: PyTree, n: int) -> NDArray:
    weights = as_array(weights, "weights")
    if weights.shape != (n,):
        raise ValueError(f"`weights` must have one number for each of the {n} rows, got shape {weights.shape}.")
    weighted.check_weights(weights)
    if not checks.is_traced(weights) and not weights.any():
        raise ValueError("`weights` are all zero, so there is nothing to average.")
    return weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IndependentRows:
    """Values and controls with a row for each observation. Every ``group_size`` consecutive rows form a group."""

    values: PyTree
    controls: PyTree
    control_means: PyTree
    weights: NDArray | None
    alpha: PyTree  # the coefficients of the controls, if they are fixed
    group_size: int = dataclasses.field(metadata={"static": True})
    folds: int = dataclasses.field(metadata={"static": True})
    joint: bool = dataclasses.field(metadata={"static": True})
    mean_errors: MeanErrors | None = None  # of the controls' means, if any of those is an ``Estimate``

    @classmethod
    def of(
        cls,
        values: PyTree,
        *,
        controls: PyTree,
        means: PyTree,
        weights: PyTree,
        alpha: Alpha,
        group_size: int,
        joint: bool,
    ) -> "IndependentRows":
        """From the arguments of ``summarize``, which are checked."""
        group_size = checks.count("group_size", group_size)
        folds, fixed_alpha = alpha_mode(alpha)
        if controls is None and means is not None:
            raise TypeError("`means` came without `controls`. Pass both or neither.")
        values = _as_columns(values, "values")
        if controls is not None:
            controls = _as_columns(controls, "controls")
        lengths = {len(leaf) for leaf in jax.tree.leaves((values, controls))}
        if len(lengths) > 1:
            raise ValueError(
                f"`values` and `controls` need one row for each observation, got {sorted(lengths)} rows. "
                "If the controls are in rows, transpose them."
            )
        n = lengths.pop()
        if n % group_size:
            raise ValueError(
                f"{n} rows do not make whole groups of group_size={group_size}. Complete or remove the last."
            )
        errors = None
        if estimates_in(means):
            errors = mean_errors(jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), controls), means)
        means = jax.tree.map(lambda mean: as_array(mean, "means"), plain_means(means))
        if weights is not None:
            weights = _as_weights(weights, n)
        return cls(
            values, controls, means, weights, fixed_alpha, group_size, 1 if controls is None else folds, joint, errors
        )

    @property
    def observations(self) -> PyTree:
        return self.values, self.controls

    @property
    def n(self) -> int:
        return len(jax.tree.leaves(self.values)[0])

    @property
    def automatic(self) -> bool:
        return False

    @property
    def value_layout(self) -> OutputLayout:
        if isinstance(self.values, Controlled | Weighted):
            raise TypeError("For a quantile, pass plain `values`, with `controls=` or `weights=` beside them.")
        return to_rows(jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), self.values)).layout

    def sample_values(self) -> NDArray:
        return to_rows(self.values, (self.n,)).z

    def sample_weights(self, warmup: Scalar | None) -> NDArray:
        if self.weights is None:
            return xp.ones_like(jax.tree.leaves(self.values)[0], float_dtype(), shape=self.n)
        return self.weights / self.weights.max()

    def map_values(self, function: Callable[[NDArray], NDArray]) -> "IndependentRows":
        return dataclasses.replace(self, values=function(self.sample_values()).T)

    def measure(self) -> Readout:
        """The means."""
        n = self.n
        output = self.values if self.controls is None else Controlled(self.values, self.controls, self.control_means)
        rows: NDArray
        rows, control_means, layout = to_rows(output, (n,), weights=True)
        layout = dataclasses.replace(layout, joint=self.joint)
        if self.weights is not None:
            (linearised,) = weighted.linearise([AlignedRuns(rows, [])], AlignedRuns(self.weights[None], []), 0)
            rows = linearised.common
        groups = running.of_groups(rows.reshape(len(rows), -1, self.group_size), 2)
        alpha = None if self.alpha is None else layout.fixed_alpha(self.alpha)
        empty = moments.empty(layout.rows, layout.crossed, self.folds)
        group_moments = moments.add(empty, groups, taken=control_means, alpha=alpha)
        k = np.asarray(self.group_size, float_dtype())
        evidence = Evidence(
            group_moments, alpha, k, Count(n // self.group_size), Count(n), mean_errors=self.mean_errors
        )
        readout = read_off(evidence, layout)
        return readout if self.weights is None else _with_effective_size(readout, self.weights)


def _with_effective_size(readout: Readout, weights: NDArray) -> Readout:
    """Add Kish's effective sample size (Σw)²/Σw², and flag weights of which a few carry the sum.

    The mean is drawn toward the heaviest rows, so their own deviations show little of its error.
    """
    weights = tree_stop_gradient(weights / weights.max()).astype(float_dtype())
    ess = weights.sum() ** 2 / (weights * weights).sum()
    few = (ess < tails.FEW_EVENTS) & (2 * ess < len(weights))
    outputs = readout.mean.shape
    diagnostics = {name: readout.diagnostics[name] & ~few for name in THIN_VARIANCE}
    diagnostics[Diagnostic.FEW_WEIGHTS] = readout.diagnostics[Diagnostic.FEW_WEIGHTS] | few
    growth = xp.maximum(readout.growth, xp.where(few, tails.ENOUGH_EVENTS / ess, 1))
    return dataclasses.replace(readout.flag(diagnostics), ess=xp.broadcast_to(ess, outputs), growth=growth)
