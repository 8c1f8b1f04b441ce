"""``Estimate``, which users are handed, and the way between it and a ``Readout``."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings, on_host, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype
from jaxvr.stats.analysis import tails
from jaxvr.stats.diagnostics import Diagnostics, explain, none_raised
from jaxvr.stats.readout import Evidence, Readout
from jaxvr.stats.records.layout import OutputLayout, complex_parts, from_complex_parts
from jaxvr.stats.results import tables
from jaxvr.stats.results.formatting import format_output, format_range, format_with_error
from jaxvr.tracing import compiling
from jaxvr.types import NDArray, Numeric, PyTree, Scalar

if TYPE_CHECKING:
    import pandas

_OUTPUTS_SHOWN = 20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """An estimate with its standard error, confidence interval and diagnostics.

    It is an immutable pytree, so it passes through ``jit`` and ``vmap``. Printing it gives a summary.

    Attributes:
        mean: the estimate, with the structure of the model's value.
        stderr: its standard error, with the same structure.
        df: the degrees of freedom of the Student interval.
        alpha: the controls' coefficients. For each leaf of the value they have the shape
            ``controls.shape + leaf.shape``. None without controls.
        variance_reduction: crude variance ÷ this variance, at equal evaluations. For a ``Weighted``, crude means
            sampling with no weights.
        ok: a boolean array, false when ``warnings`` has something to say.
        warmup: for a long run, what was deleted from each replication; otherwise None.
        bias_ratio: for a long run or for finite differences, the estimated bias ÷ ``stderr``; otherwise None.
        ess: the effective sample size of a long run, or (Σw)²/Σw² for weighted output; otherwise None.
        log_normalizer: for an ``Unnormalized``, the ``Estimate`` of log E[weight]; otherwise None.

    Example:
        >>> import jax, jaxvr as vr
        >>> est = vr.estimate(jax.random.key(0), lambda u: u[0] ** 2, dim=1, n=100_000)
        >>> low, high = est.interval(0.999)
        >>> bool(low < 1 / 3 < high), bool(est.ok), est.n
        (True, True, 100000)
    """

    mean: PyTree
    stderr: PyTree
    df: NDArray
    alpha: PyTree
    variance_reduction: PyTree
    ok: NDArray
    # The private fields are those of a ``Readout``. Outside this package, read them through ``readout_of``.
    _rounding: PyTree
    _skew: PyTree
    _unseen: PyTree
    _growth: NDArray
    _diagnostics: Diagnostics
    _evidence: Evidence
    _layout: OutputLayout = dataclasses.field(metadata={"static": True})
    warmup: Numeric = None
    bias_ratio: PyTree = None
    ess: PyTree = None
    log_normalizer: "Estimate | None" = None
    _rhat: NDArray | None = None
    _estimand: Hashable | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def n(self) -> Numeric:
        """The number of model evaluations that were run."""
        return self._evidence.n.value

    @property
    def groups(self) -> Numeric:
        """The number of independent groups."""
        return self._evidence.groups.value

    @property
    @library_settings()
    def warnings(self) -> list[str]:
        """Why ``ok`` is false, in plain sentences."""
        traced = checks.is_traced(self._diagnostics)  # then ``explain`` raises
        return explain(
            self._diagnostics,
            self.ok,
            self._layout.names(),
            enough=1 if traced else np.asarray(self.n, float) * np.asarray(self._growth),
            places=self._layout.places,
            rhat=self._rhat,
        )

    @library_settings()
    def interval(self, level: Scalar = 0.95) -> tuple[PyTree, PyTree]:
        """The confidence interval, mean ∓ √((t·stderr)² + r²), where r is the rounding error of the mean.

        Where the groups are skewed, t is raised on the side of their long tail. An event that never happened gets the
        upper limit −ln(1 − level)/n.

        Args:
            level: the confidence level, strictly between 0 and 1.

        Returns:
            (low, high), each with the structure of ``mean``.

        Example:
            >>> import jaxvr as vr
            >>> [round(float(end), 2) for end in vr.summarize([1.0, 2.0, 3.0]).interval()]
            [-0.48, 4.48]

        References:
            Johnson (1978), "Modified t tests and confidence intervals for asymmetrical populations", JASA 73.
        """
        checks.level(level)
        tail = (1 - level) / 2
        t = _student_quantile(tail, xp.maximum(self.df, 1))

        def limit(
            side: int, mean: NDArray, stderr: NDArray, rounding: NDArray, skew: NDArray, unseen: NDArray
        ) -> NDArray:
            t_by_output = t.reshape(t.shape + (1,) * (stderr.ndim - self.df.ndim))
            half_width = xp.hypot(tails.widened(t_by_output, side * skew) * stderr, rounding)
            unseen_chance = -xp.log(2 * tail) * xp.maximum(side * unseen, 0)
            return mean + side * xp.maximum(half_width, unseen_chance.astype(stderr.dtype))

        def limits(side: int) -> PyTree:
            def of_leaf(*fields: NDArray) -> NDArray:
                return from_complex_parts(*map(functools.partial(limit, side), *map(complex_parts, fields)))

            return jax.tree.map(of_leaf, self.mean, self.stderr, self._rounding, self._skew, self._unseen)

        return limits(-1), limits(1)

    @library_settings()
    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """The result as a pandas table, which needs pandas to be installed.

        Args:
            level: the confidence level of the interval.

        Returns:
            A ``DataFrame`` with a row for each output, and the columns ``mean``, ``stderr``, ``low`` and ``high``. An
            output of a dict is labelled by its key.

        Example:
            >>> import jaxvr as vr
            >>> vr.summarize({"wait": [1.0, 2.0, 3.0], "cost": [4.0, 6.0, 8.0]}).to_frame().round(2)
                  mean  stderr   low   high
            cost   6.0    1.15  1.03  10.97
            wait   2.0    0.58 -0.48   4.48
        """
        if not self._printable:
            raise TypeError(
                "`to_frame` makes a table, which jit cannot hold. Return the Estimate, and call it outside."
            )
        try:
            import pandas
        except ImportError as error:
            raise ImportError("`to_frame` needs pandas. Install it with `pip install pandas`.") from error
        columns = map(self._column, (self.mean, self.stderr, *self.interval(level)))
        return pandas.DataFrame(dict(zip(tables.COLUMNS, columns, strict=True)), index=self._output_labels())

    @library_settings()
    def __repr__(self) -> str:
        if not self._printable:
            return f"Estimate(mean={self.mean}, stderr={self.stderr})"
        fields = self.mean, self.stderr, *self.interval(), self.variance_reduction, self._rounding
        lines = []
        for name, *numbers in zip(self._output_names()[:_OUTPUTS_SHOWN], *map(self._column, fields), strict=False):
            text = format_output(*map(float, numbers))
            lines.append(f"{name}: {text}" if name else text)
        return "\n".join(lines + self._notes())

    @library_settings()
    def _repr_html_(self) -> str | None:
        """What Jupyter shows."""
        if not self._printable:
            return None
        labels = [str(label) for label in self._output_labels()[:_OUTPUTS_SHOWN]]
        columns = [self._column(field)[:_OUTPUTS_SHOWN] for field in (self.mean, self.stderr, *self.interval())]
        return tables.html_table(labels, np.transpose(columns).tolist(), self._notes())

    def _notes(self) -> list[str]:
        """The lines that follow the outputs."""
        hidden = len(self._output_names()) - _OUTPUTS_SHOWN
        notes = [f"... and {hidden:,} more"] if hidden > 0 else []
        normalizer = self.log_normalizer
        if normalizer is not None and not np.ndim(self.ok):
            notes.append(f"log normalizer: {format_with_error(float(normalizer.mean), float(normalizer.stderr))}")
        return [*notes, self._sizes(), *(f"Warning: {message}" for message in self.warnings)]

    def _output_labels(self) -> list[Hashable]:
        """As ``_output_names``, but in the form of a table's index."""
        labels = self._layout.labels()
        if not np.ndim(self.ok):
            return labels
        return [f"{list(index)} {label}".strip() for index in np.ndindex(np.shape(self.ok)) for label in labels]

    @property
    def _printable(self) -> bool:
        """Whether the leaves are numbers. JAX also builds pytrees of tracers, shapes and placeholders."""
        return isinstance(self.ok, jax.Array | np.ndarray | np.bool_) and not checks.is_traced(self)

    def _output_names(self) -> list[str]:
        """One for each output of each member of the batch."""
        members = [str(list(index)) if index else "" for index in np.ndindex(np.shape(self.ok))]
        return [member + name for member in members for name in self._layout.names()]

    def _column(self, field: PyTree) -> np.ndarray:
        """A field's numbers, in the order of ``_output_names``."""
        members = math.prod(np.shape(self.ok))
        parts = [part for leaf in jax.tree.leaves(field) for part in complex_parts(leaf)]
        return np.concatenate([np.reshape(part, (members, -1)) for part in parts], 1).ravel()

    def _sizes(self) -> str:
        sizes = {"n": self.n, "groups": self.groups, "warm-up": self.warmup}
        if (self._layout.weights or self.log_normalizer is not None) and self.ess is not None:
            sizes["effective sample size"] = np.round(np.real(jax.tree.leaves(self.ess)[0]))
        return ", ".join(f"{name} = {format_range(size)}" for name, size in sizes.items() if size is not None)


def _student_quantile(tail: Scalar, df: NDArray) -> NDArray:
    """The t that is exceeded with the chance ``tail``."""
    if checks.is_traced(df, tail):
        return -ppf.student(tail, tree_stop_gradient(df))
    return np.asarray(-special.stdtrit(np.asarray(df, np.float64), np.asarray(tail, np.float64)), df.dtype)


EstimateT = TypeVar("EstimateT", bound=Estimate)


def to_estimate(readout: Readout) -> Estimate:
    """The finished result, with the structure of the model's value. Only an estimand's ``finalize`` calls this."""
    in_numpy = on_host(jax.tree.leaves(readout))
    by_output = {
        "mean": readout.mean,
        "stderr": readout.stderr,
        "variance_reduction": readout.variance_reduction,
        "bias_ratio": readout.bias_ratio,
        "ess": readout.ess,
        "_rounding": readout.rounding,
        "_skew": readout.skew,
        "_unseen": readout.unseen,
    }
    shape = _shape_fields if in_numpy else _shape_fields_compiled
    with library_settings():
        estimate = Estimate(
            **shape(readout.layout, by_output, readout.alpha, readout.diagnostics),
            df=readout.df,
            warmup=readout.warmup,
            log_normalizer=None if readout.log_normalizer is None else to_estimate(readout.log_normalizer),
            _growth=readout.growth,
            _diagnostics=readout.diagnostics,
            _evidence=readout.evidence,
            _layout=readout.layout,
            _rhat=readout.rhat,
            _estimand=readout.estimand,
        )
        return on_device(estimate, readout.home) if in_numpy else estimate


def _shape_fields(
    layout: OutputLayout, by_output: dict[str, NDArray | None], alpha: NDArray | None, diagnostics: Diagnostics
) -> dict[str, PyTree]:
    fields = {name: None if flat is None else layout.unflatten(flat) for name, flat in by_output.items()}
    fields["alpha"] = None if alpha is None else layout.unflatten(alpha.reshape(*(layout.controls or ()), layout.p))
    fields["ok"] = none_raised(diagnostics)
    return fields


_shape_fields_compiled = compiling.jit(_shape_fields, 1)  # one program, where eager JAX would compile each slice


def on_device(estimate: EstimateT, home: jax.sharding.Sharding | None = None) -> EstimateT:
    """An estimate from the host, with JAX arrays in its public fields. Moving the rest would double a small call.

    One in double precision stays in NumPy unless JAX is set to keep its digits.
    """
    if estimate._evidence.moments.table.dtype == np.float64 != float_dtype():
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], estimate)  # scalars, not arrays of no axes
    public = {name: value for name, value in vars(estimate).items() if not name.startswith("_")}
    return dataclasses.replace(estimate, **jax.device_put(public, home))


def readout_of(estimate: Estimate) -> Readout:
    """All that is known about a finished result, which must not be a batch."""
    layout = estimate._layout
    alpha = None
    if estimate.alpha is not None:
        parts = [part for leaf in jax.tree.leaves(estimate.alpha) for part in complex_parts(leaf)]
        axes = len(layout.controls or ())
        alpha = xp.concatenate([part.reshape(layout.q, math.prod(part.shape[axes:])) for part in parts], 1)
    return Readout(
        mean=flatten_outputs(estimate.mean),
        stderr=flatten_outputs(estimate.stderr),
        df=estimate.df,
        alpha=alpha,
        variance_reduction=flatten_outputs(estimate.variance_reduction),
        rounding=flatten_outputs(estimate._rounding),
        skew=flatten_outputs(estimate._skew),
        unseen=flatten_outputs(estimate._unseen),
        growth=estimate._growth,
        diagnostics=estimate._diagnostics,
        evidence=estimate._evidence,
        layout=layout,
        warmup=estimate.warmup,
        bias_ratio=None if estimate.bias_ratio is None else flatten_outputs(estimate.bias_ratio),
        rhat=estimate._rhat,
        ess=None if estimate.ess is None else flatten_outputs(estimate.ess),
        log_normalizer=None if estimate.log_normalizer is None else readout_of(estimate.log_normalizer),
        estimand=estimate._estimand,
    )


def flatten_outputs(tree: PyTree) -> Array:
    """The p entries of a field such as ``mean`` as one vector."""
    return xp.concatenate([part.ravel() for leaf in jax.tree.leaves(tree) for part in complex_parts(leaf)])
