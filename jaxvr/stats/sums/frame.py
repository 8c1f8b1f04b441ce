"""A linear map under which rows are centred, near 1 in size, and uncorrelated with the controls.

Sums are taken in such a frame, so a large offset, a nearly collinear control or a gain of 10⁸ cancels point by
point, and not between two large sums. That is what makes float32 enough. Any frame gives the same mean and variance
in exact arithmetic, so no gradient goes through it.
"""

from typing import NamedTuple

import numpy as np

from jaxvr.arrays import fori_loop, indices_along, xp
from jaxvr.numerics import dot, float_dtype, power_of_two, safe_divide
from jaxvr.types import Index, NDArray, Scalar

NOISE_MARGIN = 4.0  # a control counts only if it varies this many times more than its rounding
_ROOM = 2.0**20  # how far rows may stray from their scale; 2⁴⁷ of their fourth powers still fit in float32
_UNROLLED_CONTROLS = 4


class Frame(NamedTuple):
    """x = (z − shift)/scale, w = x + mix·x[:q], and back x = w + unmix·w[:q].

    Here z is a column of recorded rows, and q counts the rows that the others are decorrelated from: the controls, or
    all rows if their joint moments are kept.
    """

    shift: NDArray  # (rows,)
    scale: NDArray  # (rows,)
    mix: NDArray  # (rows, q)
    unmix: NDArray  # (rows, q)
    taken: NDArray  # (rows,): the size of the mean already taken from each row, whose rounding the row inherits

    @property
    def q(self) -> int:
        return self.mix.shape[-1]

    @classmethod
    def identity(cls, rows: int, q: int) -> "Frame":
        zeros = np.zeros(rows, float_dtype())
        no_mixing = np.zeros((rows, q), float_dtype())
        return cls(zeros, zeros + 1, no_mixing, no_mixing, zeros)

    @classmethod
    def fit(
        cls, z: NDArray, spread: NDArray | None, count: Scalar, taken: NDArray, q: int, alpha: NDArray | None = None
    ) -> "Frame":
        """The frame for the first ``count`` columns of z, whose groups have this spread.

        The values are left as the estimate will take them: less their regression, or with a fixed ``alpha``.
        """
        live = indices_along(z, 1) < count
        size = xp.maximum(count, 1).astype(float_dtype())
        # Measuring from one member leaves a constant row exactly zero.
        shift = (z[:, 0] + (xp.where(live, z - z[:, :1], 0) / size).sum(1)).astype(float_dtype())
        centred = xp.where(live, z - shift[:, None], 0)
        widest = (abs(centred) if spread is None else xp.maximum(abs(centred), xp.abs(spread))).max(1)
        scale = power_of_two(xp.where(widest > 0, widest, xp.where(shift == 0, 1, abs(shift))))
        if q == 0:
            no_mixing = np.zeros((len(z), 0), float_dtype())
            return cls(shift, scale, no_mixing, no_mixing, taken)
        rounding = np.finfo(float_dtype()).eps * ((abs(shift) + taken) / scale + 1)
        mix, unmix = _decorrelate(centred / scale[:, None], rounding[:q], size)
        frame = cls(shift, scale, mix, unmix, taken)
        return frame._with_fixed_alpha(alpha) if alpha is not None and len(alpha) == q else frame

    def _with_fixed_alpha(self, alpha: NDArray) -> "Frame":
        q = self.q
        end = q + alpha.shape[1]
        slopes = (alpha * self.scale[:q, None] / self.scale[q:end]).T.astype(float_dtype())
        return self._replace(
            mix=xp.concatenate([self.mix[:q], slopes, self.mix[end:]]),
            unmix=xp.concatenate([self.unmix[:q], -slopes - dot(slopes, self.unmix[:q]), self.unmix[end:]]),
        )

    def rescaled_for(self, peak: NDArray, earlier_peak: NDArray) -> "Frame":
        """The frame, with a new scale for each row whose ``peak`` has left the old one far behind.

        That happens when the first block missed a rare event.
        """
        outgrown = peak > _ROOM * self.scale
        first_variation_is_tiny = (earlier_peak == 0) & (peak > 0) & (peak < self.scale / _ROOM)
        scale = xp.where(outgrown | first_variation_is_tiny, power_of_two(peak), self.scale)
        shrink = self.scale / scale
        # A factor can overflow, and zero must stay zero.
        mix, unmix = (xp.where(x == 0, 0, x * (shrink[:, None] / shrink[: self.q])) for x in (self.mix, self.unmix))
        return self._replace(scale=scale, mix=mix, unmix=unmix)

    def decorrelated(self, x: NDArray) -> NDArray:
        """w, from x of shape (rows, columns). Written out for a few controls, it fuses with its neighbours."""
        if self.q > _UNROLLED_CONTROLS:
            return x + dot(self.mix, x[: self.q])
        w = x
        for j in range(self.q):
            w = w + self.mix[:, j, None] * x[j]
        return w


def _decorrelate(x: NDArray, rounding: NDArray, size: NDArray) -> tuple[NDArray, NDArray]:
    """``mix`` and ``unmix``, by modified Gram–Schmidt on the first rows of x, which have this ``rounding`` error."""
    q = len(rounding)

    def project_out(j: Index, state: tuple[NDArray, NDArray, NDArray]) -> tuple[NDArray, NDArray, NDArray]:
        w, mix, unmix = state
        is_j = xp.arange(q) == j
        combination = mix[j] + is_j  # of the rows of x, that makes w[j]
        squares = w[j] * w[j]
        sum_of_squares = squares.sum()
        # A slope from rounding noise, or from a few columns, could be wild on later blocks.
        above_noise = sum_of_squares > size * NOISE_MARGIN**2 * ((combination * rounding) ** 2).sum()
        spread_widely = sum_of_squares**2 >= xp.minimum(4, size / 4) * (squares * squares).sum()
        usable = above_noise & spread_widely & (2 * j + 2 <= size)
        slopes = xp.where(usable & (xp.arange(len(w)) > j), safe_divide(dot(w, w[j]), sum_of_squares), 0)
        slopes = slopes[:, None].astype(float_dtype())
        return w - slopes * w[j], mix - slopes * combination, xp.where(is_j, slopes, unmix)

    no_mixing: NDArray = np.zeros((len(x), q), float_dtype())
    _, mix, unmix = fori_loop(q, project_out, (x, no_mixing, no_mixing))
    return mix, unmix
