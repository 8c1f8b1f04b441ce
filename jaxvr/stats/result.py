"""``Estimate``, the one result type, and how moments become one."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks, ppf
from jaxvr.arrays import library_settings, on_host, tree_stop_gradient, xp
from jaxvr.stats import conclusions, problems, tails
from jaxvr.stats.count import Count
from jaxvr.stats.layout import OutputLayout, complex_parts, from_complex_parts
from jaxvr.stats.moments import Moments
from jaxvr.tracing import compiling

_SHOWN = 20  # outputs that printing lists


class Evidence(NamedTuple):
    """What a result is worked out from, and so what merging needs."""

    moments: Moments
    alpha: Array | None  # the fixed (q, p) table, if α was given
    k: Any  # the size of a group
    groups: Count
    n: Count
    keys: tuple[Array, ...] = ()
    statistic: Any = None  # the function of the means that the result is of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A mean with its error bar. It is an immutable pytree, so it passes through ``jit`` and ``vmap``.

    Attributes:
        mean, stderr: with the structure of the model's value.
        df: the degrees of freedom of the Student interval.
        alpha: for each leaf of the value, shape ``controls.shape + leaf.shape``; None without controls.
        variance_reduction: crude variance ÷ this variance, at equal evaluations. For a ``Weighted``,
            crude means sampling with no weights.
        ok: a boolean array, false when ``warnings`` has something to say.
        warmup, bias_ratio: for a long-run mean, what was deleted from each replication, and the
            estimated remaining bias ÷ ``stderr``; otherwise None.
        ess: the effective sample size of a long run, or (Σw)²/Σw² for a ``Weighted``; otherwise None.
    """

    mean: Any
    stderr: Any
    df: Any
    alpha: Any
    variance_reduction: Any
    ok: Any
    _rounding: Any
    _skew: Any
    _unseen: Any  # one over the number of trials, for an event that never happened; negative if it always did
    _more: Any  # how many times as many evaluations might cure what is flagged
    _problems: dict[str, Any]
    _evidence: Evidence
    _layout: OutputLayout = dataclasses.field(metadata={"static": True})
    warmup: Any = None
    bias_ratio: Any = None
    ess: Any = None
    _rhat: Any = None  # the largest among the outputs whose runs disagree

    @property
    def n(self) -> Any:
        """The number of model evaluations that were run."""
        return self._evidence.n.value

    @property
    def groups(self) -> Any:
        """The number of independent groups."""
        return self._evidence.groups.value

    @property
    @library_settings()
    def warnings(self) -> list[str]:
        """Why ``ok`` is false, in plain sentences."""
        return problems.explain(
            self._problems, self.ok, self._layout.names(), self.n, self._more, self._layout.places, self._rhat
        )

    @library_settings()
    def interval(self, level: Any = 0.95) -> tuple[Any, Any]:
        """(low, high) = mean ∓ √((t·stderr)² + r²), with r the rounding error of the mean.

        Where the groups are skewed, t is raised on the side of their long tail. An event that never
        happened gets the upper limit −ln(1 − level)/n.
        """
        checks.level(level)
        df, tail = xp.maximum(self.df, 1), (1 - level) / 2
        if checks.is_traced(df, tail):
            t: Any = -ppf.student(tail, tree_stop_gradient(df))
        else:
            t = np.asarray(-special.stdtrit(np.asarray(df, np.float64), np.asarray(tail, np.float64)), df.dtype)

        def end(side: int, mean: Any, stderr: Any, rounding: Any, skewness: Any, unseen: Any) -> Any:
            quantile = tails.widened(t.reshape(t.shape + (1,) * (stderr.ndim - df.ndim)), side * skewness)
            possible = -xp.log(2 * tail) * xp.maximum(side * unseen, 0)
            return mean + side * xp.maximum(xp.hypot(quantile * stderr, rounding), possible.astype(stderr.dtype))

        fields = self.mean, self.stderr, self._rounding, self._skew, self._unseen

        def ends(side: int) -> Any:
            return jax.tree.map(
                lambda *x: from_complex_parts(*map(functools.partial(end, side), *map(complex_parts, x))), *fields
            )

        return ends(-1), ends(1)

    @library_settings()
    def __repr__(self) -> str:
        if not isinstance(self.ok, jax.Array | np.ndarray | np.bool_) or checks.is_traced(self):
            return f"Estimate(mean={self.mean}, stderr={self.stderr})"
        batch = np.shape(self.ok)
        columns = [
            np.concatenate(
                [np.reshape(x, (math.prod(batch), -1)) for leaf in jax.tree.leaves(tree) for x in complex_parts(leaf)],
                1,
            ).ravel()
            for tree in (self.mean, self.stderr, *self.interval(), self.variance_reduction, self._rounding)
        ]
        names = [(str(list(i)) if i else "") + name for i in np.ndindex(batch) for name in self._layout.names()]
        lines = [_line(*row) for row in zip(names[:_SHOWN], *columns, strict=False)]
        if len(names) > _SHOWN:
            lines.append(f"... and {len(names) - _SHOWN:,} more")
        sizes = {"n": self.n, "groups": self.groups, "warm-up": self.warmup}
        if self._layout.weights and self.ess is not None:
            sizes["effective sample size"] = np.round(np.real(jax.tree.leaves(self.ess)[0]))
        lines.append(", ".join(f"{name} = {_span(size)}" for name, size in sizes.items() if size is not None))
        return "\n".join(lines + [f"Warning: {sentence}" for sentence in self.warnings])


def _span(values: Any) -> str:
    low, high = (f"{x:,.0f}" if float(x).is_integer() else f"{x:,.6g}" for x in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def format_to_error(value: float, error: float) -> str:
    """``value`` to the place of the second digit of ``error``."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.7g}"
    place = math.floor(math.log10(error)) - 1
    top = math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{max(-place, 0)}f}" if -5 <= top < 12 else f"{value:.{top - place}e}"


def _line(name: str, *numbers: Any) -> str:
    mean, stderr, low, high, gain, rounding = map(float, numbers)
    error = max(stderr, rounding) or (high - low) / 4
    text = f"{format_to_error(mean, error)} ± {format_to_error(stderr, stderr)} (standard error), "
    text += f"95% interval [{format_to_error(low, error)}, {format_to_error(high, error)}]"
    if abs(gain - 1) > 0.005:
        text += f", variance reduction {gain:,.0f}" if 100 <= gain < 1e9 else f", variance reduction {gain:.3g}"
    return f"{name}: {text}" if name else text


def conclude(evidence: Evidence, layout: OutputLayout, independent: bool = True) -> Estimate:
    """The estimate that the groups behind ``evidence`` give. Steps of long runs are not ``independent``."""
    read_off = conclusions.read_off if on_host(evidence.moments) else _traced_read_off
    kind = conclusions.Kind(layout, independent, drawn=independent and bool(evidence.keys))
    return Estimate(**read_off(kind, evidence.moments, evidence.alpha, evidence.k), _evidence=evidence, _layout=layout)


_traced_read_off = compiling.jit(conclusions.read_off, 1)  # traced once for all the runs of one kind


def flagged(estimate: Estimate, flags: dict[str, Any], **fields: Any) -> Estimate:
    """The estimate with these flags set, and any other fields replaced."""
    flags = estimate._problems | flags
    return dataclasses.replace(estimate, _problems=flags, ok=problems.none_of(flags), **fields)


def on_device(estimate: Estimate, place: Any = None) -> Estimate:
    """An estimate from the host, with JAX arrays in its public fields. Moving the rest would double a small call."""
    public = {name: value for name, value in vars(estimate).items() if not name.startswith("_")}
    return dataclasses.replace(estimate, **jax.device_put(public, place))


def flatten_outputs(tree: Any) -> Array:
    """The p entries of a field such as ``mean`` as one vector."""
    return xp.concatenate([x.ravel() for leaf in jax.tree.leaves(tree) for x in complex_parts(leaf)])
