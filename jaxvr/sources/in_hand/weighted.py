"""Rows with weights. A weighted mean m is the plain mean of m + (w/w̄)(y − m), which also has its error."""

from typing import Any

import numpy as np

from jaxvr import checks
from jaxvr.arrays import indices_along, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype


def checked(common: Any, beyond: Any) -> tuple[Any, Any]:
    """Weights for the steps that all runs have, and for what each has beyond them."""
    for x in (common, *(beyond or ())):
        if np.iscomplexobj(x) or not (checks.is_traced(x) or np.all(np.isfinite(x) & (x >= 0))):
            raise ValueError("`weights` must be real, finite and not negative.")
    if not checks.is_traced(common) and not np.all(np.any(common > 0, axis=1)):
        raise ValueError("A run has `weights` that are all zero. Leave it out.")
    return common, beyond


def linearised(rows: list[Any], rests: list[Any], weights: tuple[Any, Any], start: Any) -> tuple[list[Any], list[Any]]:
    """Each run's plain mean from ``start`` on is then its weighted mean. A row of weight 0 counts for nothing."""
    (common, beyond), kept = weights, indices_along(rows[0], 1) >= start
    scale = tree_stop_gradient(common.max(1))
    w = xp.where(common >= 0, common / scale[:, None], np.nan).astype(float_dtype())
    more = [(x / scale[j]).astype(float_dtype()) for j, x in enumerate(beyond or ())]

    def total(common: Any, rest: list[Any]) -> Any:
        return xp.where(kept, common, 0).sum(1) + (xp.stack([x.sum() for x in rest]) if rest else 0)

    mass = total(w, more)
    share = total(xp.ones_like(w), [*map(xp.ones_like, more)]) / mass

    def one(y: Any, rest: list[Any]) -> tuple[Any, list[Any]]:
        def moments(centre: Any) -> tuple[Any, list[Any]]:
            pairs = enumerate(zip(rest, more, strict=True))
            return xp.where(w == 0, 0, w * (y - centre[:, None])), [
                xp.where(v == 0, 0, v * (x - centre[j])) for j, (x, v) in pairs
            ]

        rough = tree_stop_gradient(total(*moments(xp.zeros_like(mass))) / mass)
        mean = rough + total(*moments(rough)) / mass
        terms, others = moments(mean)
        return mean[:, None] + share[:, None] * terms, [mean[j] + share[j] * x for j, x in enumerate(others)]

    found = [one(y, rests[j] if rests else []) for j, y in enumerate(rows)]
    return [x for x, _ in found], [x for _, x in found if x]
