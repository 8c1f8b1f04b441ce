"""Estimates from data in hand, at the precision the data came in."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, on_host, to_host
from jaxvr.numerics import float_dtype
from jaxvr.stats import moments, running
from jaxvr.stats.count import Count
from jaxvr.stats.layout import Controlled, alpha_mode, to_rows
from jaxvr.stats.result import Estimate, Evidence, conclude, on_device
from jaxvr.stats.statistic import applied
from jaxvr.tracing import compiling

T = TypeVar("T")


def as_array(data: Any, name: str) -> Any:
    """A JAX array as it is; anything else (NumPy, pandas, lists) as a NumPy array of floats."""
    if isinstance(data, jax.Array) or checks.is_traced(data):
        array: Any = jnp.asarray(data)
    elif np.ma.is_masked(data):
        raise ValueError(f"`{name}` has masked entries, which would be read as numbers. Remove or fill them.")
    else:
        try:
            array = np.asarray(data)
            array = array.astype(np.float64) if array.dtype.kind in "biuO" else array
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "mMSU":
        raise TypeError(f"`{name}` must hold real numbers or complex ones, got dtype {array.dtype}. Convert it first.")
    return array


@library_settings()
def precisely(function: Callable[..., T], data: Any) -> T:
    """``function(data)``, in double precision on the CPU if ``data`` holds NumPy float64.

    That result has NumPy leaves, since JAX would round its own arrays at their next use.
    """
    double = any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(data))
    if not double or float_dtype() == np.float64 or checks.is_traced(data):
        return function(data)
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], function(data))


def analysed(function: Callable[[Any, Any], Estimate], data: Any, static: Any) -> Estimate:
    """``function(data, static)``, for a function that takes NumPy and JAX arrays alike.

    NumPy data is worked on where it is, with nothing to compile, and as ``precisely`` would.
    """
    observations = jax.tree.leaves(data[0])
    if checks.is_traced(data) or not any(map(on_host, observations)):
        return _compiled(function, static, data)
    wider = float_dtype() != np.float64 and any(x.dtype in (np.float64, np.complex128) for x in observations)
    with jax.enable_x64(wider or float_dtype() == np.float64):
        result = canonicalize(function(to_host(data), static))
    return result if wider else on_device(result)


@compiling.jitted(2)
def _compiled(function: Callable[[Any, Any], T], static: Any, data: Any) -> T:
    return function(data, static)


def _columns(data: Any, name: str) -> Any:
    """Arrays with a row for each observation. A tuple or dict is a pytree; a list holds the rows."""
    if isinstance(data, tuple) and all(np.isscalar(item) for item in data):
        data = list(data)
    tree = jax.tree.map(lambda x: as_array(x, name), data, is_leaf=lambda x: isinstance(x, list))
    if not jax.tree.leaves(tree) or any(leaf.ndim == 0 or len(leaf) == 0 for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`{name}` needs a row for each observation, got shape {jax.tree.map(np.shape, tree)}.")
    return tree


def summary(data: Any, static: tuple[int, int, bool]) -> Estimate:
    """``summarize`` after its checks, for ``analysed``."""
    ((values, controls), means, alpha), (k, folds, joint) = data, static
    n = len(jax.tree.leaves(values)[0])
    z, taken, layout = to_rows(values if controls is None else Controlled(values, controls, means), (n,), weights=True)
    layout = dataclasses.replace(layout, joint=joint)
    columns = running.of_groups(z.reshape(len(z), -1, k), 2)
    alpha = None if alpha is None else layout.fixed_alpha(alpha)
    found = moments.add(moments.empty(layout.rows, layout.crossed, folds), columns, taken=taken, alpha=alpha)
    return conclude(Evidence(found, alpha, np.asarray(k, float_dtype()), Count(n // k), Count(n)), layout)


@library_settings()
def summarize(
    values: Any,
    *,
    controls: Any = None,
    means: Any = None,
    alpha: Any = "regression",
    group_size: int = 1,
    statistic: Any = None,
) -> Estimate:
    """Estimate a mean from observations in hand.

    Args:
        values: shape (n, ...), or a dict or tuple of such arrays. NumPy float64 is analysed in float64.
        controls: shape (n,) or (n, q), with known ``means`` of shape () or (q,).
        alpha: ``"regression"``, ``"crossfit"`` or fixed numbers.
        group_size: this many consecutive rows are dependent, as 2 are for antithetic pairs.
        statistic: a function of the means, with the structure of the value, to estimate in their place.
    """
    k = checks.count("group_size", group_size)
    folds, fixed = alpha_mode(alpha)
    if controls is None and means is not None:
        raise TypeError("`means` came without `controls`. Pass both or neither.")
    data = (_columns(values, "values"), None if controls is None else _columns(controls, "controls"))
    lengths = {len(leaf) for leaf in jax.tree.leaves(data)}
    if len(lengths) > 1:
        raise ValueError(
            f"`values` and `controls` need one row for each observation, got {sorted(lengths)} rows. "
            "If the controls are in rows, transpose them."
        )
    if (n := lengths.pop()) % k:
        raise ValueError(f"{n} rows do not make whole groups of group_size={k}. Complete or remove the last.")
    means = jax.tree.map(lambda mean: as_array(mean, "means"), means)
    static = k, 1 if controls is None else folds, statistic is not None
    return applied(analysed(summary, (data, means, fixed), static), statistic)


def optimal_alpha(values: Any, controls: Any) -> Any:
    """The least-squares α = −Var(C)⁻¹Cov(C, Y), of shape ``controls.shape[1:] + values.shape[1:]``.

    It is differentiable. A control that is constant, or that earlier ones explain, gets 0.
    """
    if controls is None:
        raise TypeError("`controls` is None. Pass an array with a row for each observation.")
    return summarize(values, controls=controls, means=0.0).alpha
