"""A function of the means, by the delta method.

The run has kept the products of all its rows. So the function's linear part is itself a row whose sums
follow from those, and it is read off like any other: with its controls, its degrees of freedom and its flags.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, to_host, tree_stop_gradient, xp
from jaxvr.numerics import dot, float_dtype
from jaxvr.stats import moments
from jaxvr.stats.layout import OutputLayout, to_rows
from jaxvr.stats.result import Estimate, conclude, flagged, flatten_outputs, on_device
from jaxvr.tracing.fingerprints import Fingerprint, Survey

_REACH = 2.0  # standard errors, over which the function's slopes should stay much the same
_CHANGE = 4.0  # for a ratio, this much change means a denominator within four standard errors of 0
_DIGITS = 2.0**-10  # of a value; rounding beyond this, and beyond its error bar, has ruined it


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Statistic:
    """What ``merge`` needs to apply it again. Two are equal if they compute the same, as a repeated lambda does."""

    function: Any = dataclasses.field(compare=False)
    layout: OutputLayout  # of the means
    double: bool
    program: Fingerprint = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        try:
            with jax.enable_x64(self.double):
                means = jax.ShapeDtypeStruct((self.layout.p,), float_dtype())
                program = jax.make_jaxpr(lambda x: self.function(self.layout.unflatten(x)))(means)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "JAX must trace `statistic` to differentiate it. Write it with jax.numpy, not NumPy, math or `if`."
            ) from error
        vars(self)["program"] = Survey(program, holes=False).description

    def __reduce__(self) -> Any:
        """A description holds for one process, so a pickle makes it anew."""
        return Statistic, (self.function, self.layout, self.double)


def applied(means: Estimate, function: Any) -> Estimate:
    """The estimate of ``function`` of these means, or the means themselves if it is None."""
    if function is None:
        return means
    checks.function("statistic", function)
    double = jnp.finfo(jax.tree.leaves(means.mean)[0].dtype).bits == 64
    with library_settings():
        with jax.enable_x64(double):
            evidence = means._evidence._replace(statistic=Statistic(function, means._layout, double))
            result = dataclasses.replace(linearised(means, function), _evidence=evidence)
            if checks.is_traced(result):
                return result
            result = canonicalize(result)
        return result if double and float_dtype() != np.float64 else on_device(result)


def linearised(means: Estimate, function: Any) -> Estimate:
    """``applied``, in whatever precision is in force, and with no provision for merging."""
    old, layouts = means._layout, []

    def on_vector(x: Any) -> Any:
        z, _, layout = to_rows(function(old.unflatten(x)))
        layouts.append(layout)
        return z

    def around(centre: Any, errors: Any) -> Any:
        steps = _REACH * jnp.diag(tree_stop_gradient(errors))
        nearby = jax.vmap(jax.jacfwd(on_vector))(tree_stop_gradient(centre) + jnp.concatenate([steps, -steps]))
        return on_vector(centre), jax.jacfwd(on_vector)(centre), tree_stop_gradient(nearby)

    found = around(jnp.asarray(flatten_outputs(means.mean)), flatten_outputs(means.stderr))
    value, slopes, nearby = found if checks.is_traced(found, means) else to_host(found)
    means = means if checks.is_traced(found, means) else to_host(means)
    layout = dataclasses.replace(layouts[0], controls=old.controls, discrete=(False,) * len(layouts[0].shapes))
    evidence, padded = means._evidence, xp.pad(slopes, ((0, 0), (0, old.rows - old.q - old.p)))
    alpha = None if evidence.alpha is None else dot(evidence.alpha, slopes.T)
    result = conclude(
        evidence._replace(moments=moments.projected(evidence.moments, old.q, padded), alpha=alpha, keys=()),
        layout,
        False,
    )

    here, there = tree_stop_gradient((slopes * flatten_outputs(means.stderr), nearby * flatten_outputs(means.stderr)))
    size, sizes, along = (here * here).sum(1), (there * there).sum(2), (here * there).sum(2)
    steady = (sizes <= _CHANGE**2 * size) & (size <= _CHANGE**2 * sizes) & (along >= 0)
    # What spoils a mean spoils a function of it. But one that is constant does no harm.
    inherited = {name: flag.any() for name, flag in means._problems.items() if name != "no variation"}
    flags = {name: flag | result._problems.get(name, False) for name, flag in inherited.items()}
    rounding = flatten_outputs(result._rounding)
    flags |= {
        "bends": ~steady.all(0) & ~inherited["not finite"],
        "digits": tree_stop_gradient(rounding > xp.maximum(2 * flatten_outputs(result.stderr), _DIGITS * abs(value)))
        & (flatten_outputs(result.stderr) > 0),
        "not finite": flags["not finite"] | ~xp.isfinite(value),
    }
    # Only the spread of each row within a group is kept, and a gain would need their products.
    gain = xp.where((evidence.k == 1) & (not old.weighted), flatten_outputs(result.variance_reduction), np.nan)
    fields = {"mean": layout.unflatten(value), "variance_reduction": layout.unflatten(gain), "warmup": means.warmup}
    for name, worst in (("bias_ratio", xp.max), ("ess", xp.min)):
        if (each := getattr(means, name)) is not None:
            fields[name] = layout.unflatten(xp.broadcast_to(worst(flatten_outputs(each)), value.shape))
    return flagged(result, flags, _more=xp.maximum(result._more, means._more), **fields)
