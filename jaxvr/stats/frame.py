"""A linear map under which rows are centred, near 1 in size, and uncorrelated with the controls.

Sums are taken in such a frame, so a large offset, a nearly collinear control or a gain of 10⁸ cancels
point by point, and not between two large sums. Any frame gives the same mean and variance in exact
arithmetic, so no gradient goes through it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxvr.arrays import fori_loop, indices_along, xp
from jaxvr.numerics import dot, float_dtype, power_of_two, safe_divide

NOISE_MARGIN = 4.0  # a control counts only if it varies this many times more than its rounding
_ROOM = 2.0**20  # how far rows may stray from their scale; 2⁴⁷ of their fourth powers still fit in float32


class Frame(NamedTuple):
    """x = (z − shift)/scale, w = x + mix·x[:q], and back x = w + unmix·w[:q]."""

    shift: Any
    scale: Any
    mix: Any
    unmix: Any
    taken: Any  # the size of the mean already taken from each row, whose rounding the row inherits

    @classmethod
    def identity(cls, rows: int, q: int) -> "Frame":
        row, table = np.zeros(rows, float_dtype()), np.zeros((rows, q), float_dtype())
        return cls(row, row + 1, table, table, row)

    @classmethod
    def fit(cls, z: Any, spread: Any, count: Any, taken: Any, q: int, alpha: Any = None) -> "Frame":
        """The frame for the first ``count`` columns of z, whose groups have this spread.

        The values are left as the estimate will take them: less their regression, or with a fixed ``alpha``.
        """
        live = indices_along(z, 1) < count
        size = xp.maximum(count, 1).astype(float_dtype())
        # Measuring from one member leaves a constant row exactly zero.
        shift = (z[:, 0] + (xp.where(live, z - z[:, :1], 0) / size).sum(1)).astype(float_dtype())
        x = xp.where(live, z - shift[:, None], 0)
        widest = (abs(x) if spread is None else xp.maximum(abs(x), abs(spread))).max(1)
        scale = power_of_two(xp.where(widest > 0, widest, xp.where(shift == 0, 1, abs(shift))))
        table = np.zeros((len(z), q), float_dtype())
        if q == 0:
            return cls(shift, scale, table, table, taken)
        noise = (np.finfo(float_dtype()).eps * ((abs(shift) + taken) / scale + 1))[:q]

        def project_out(j: Any, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            w, mix, unmix = state
            here = xp.arange(q) == j
            recipe, square = mix[j] + here, w[j] * w[j]
            energy = square.sum()
            # A slope from rounding noise, or from a few columns, could be wild on later blocks.
            sound = energy > size * NOISE_MARGIN**2 * ((recipe * noise) ** 2).sum()
            sound &= (2 * j + 2 <= size) & (energy**2 >= xp.minimum(4, size / 4) * (square * square).sum())
            slope = xp.where(sound & (xp.arange(len(w)) > j), safe_divide(dot(w, w[j]), energy), 0)[:, None].astype(
                float_dtype()
            )
            return w - slope * w[j], mix - slope * recipe, xp.where(here, slope, unmix)

        _, mix, unmix = fori_loop(q, project_out, (x / scale[:, None], table, table))
        if alpha is not None and len(alpha) == q:
            end = q + alpha.shape[1]
            slopes = (alpha * scale[:q, None] / scale[q:end]).T.astype(float_dtype())
            mix = xp.concatenate([mix[:q], slopes, mix[end:]])
            unmix = xp.concatenate([unmix[:q], -slopes - dot(slopes, unmix[:q]), unmix[end:]])
        return cls(shift, scale, mix, unmix, taken)

    @property
    def q(self) -> int:
        return self.mix.shape[-1]

    def fitting(self, seen: Any, peak: Any) -> "Frame":
        """The frame, with a new scale for each row whose ``peak`` has left the old one far behind.

        That happens when the first block missed a rare event. ``seen`` is the peak until now.
        """
        strayed = (peak > _ROOM * self.scale) | ((seen == 0) & (peak > 0) & (peak < self.scale / _ROOM))
        scale = xp.where(strayed, power_of_two(peak), self.scale)
        shrink = self.scale / scale
        mix, unmix = (xp.where(x == 0, 0, x * (shrink[:, None] / shrink[: self.q])) for x in (self.mix, self.unmix))
        return self._replace(scale=scale, mix=mix, unmix=unmix)

    def mixed(self, x: Any) -> Any:
        """w, from x of shape (rows, columns). Written out for a few controls, it fuses with its neighbours."""
        if self.q > 4:
            return x + dot(self.mix, x[: self.q])
        return sum((self.mix[:, j, None] * x[j] for j in range(self.q)), x)
