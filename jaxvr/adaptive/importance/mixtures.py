"""Mixtures of normals, as proposals for importance sampling of standard normal inputs."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxvr.numerics import float_dtype

_SLOTS = 256  # final shares are whole numbers of 1/256, so that no uniform falls on the edge between two components
_DEFENSIVE_SLOTS = 1  # for the standard normal, which keeps every likelihood ratio below 256
_WIDE_COPY_SHARE = 0.1  # of a narrow component's share


class Mixture(NamedTuple):
    """A mixture of normals with independent coordinates.

    Attributes:
        shares: the probability of each component, with shape (components,).
        means, scales: the components' means and standard deviations, with shape (components, dim).
    """

    shares: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    @classmethod
    def centred(cls, dim: int, scale: float = 1.0) -> "Mixture":
        """Return one normal with mean zero; by default, the standard one."""
        return cls(np.ones(1), np.zeros((1, dim)), np.full((1, dim), scale))

    @classmethod
    def join(cls, *mixtures: "Mixture") -> "Mixture":
        """Return the mixture of all these components, with their shares scaled to sum to 1."""
        shares, means, scales = map(np.concatenate, zip(*mixtures, strict=True))
        return cls(shares / shares.sum(), means, scales)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    def with_defensive_component(self) -> "Mixture":
        """Return the mixture ready to sample from: in the working precision, and with the standard normal first.

        That component bounds the likelihood ratios, whatever was fitted (Hesterberg 1995).
        """
        free_slots = _SLOTS - _DEFENSIVE_SLOTS
        slots = np.maximum(np.floor(self.shares * (free_slots - len(self.shares))), 1)
        slots[slots.argmax()] += free_slots - slots.sum()
        defensive = Mixture.centred(self.dim)._replace(shares=np.array([_DEFENSIVE_SLOTS]))
        joined = Mixture.join(defensive, self._replace(shares=slots))
        return Mixture(*(array.astype(float_dtype()) for array in joined))

    def with_wide_copies(self) -> "Mixture":
        """Give a share of each narrow component to a copy of it that is twice as wide.

        Where a peak's flank reaches beyond its component, the defensive points alone are too few to find it. Most
        runs would then be a little low, and their error bars would not show it.
        """
        is_narrow = (self.scales < 0.7).any(1)
        copy_shares = _WIDE_COPY_SHARE * is_narrow * self.shares
        copy_scales = np.clip(2 * self.scales, None, np.maximum(self.scales, 1))
        copies = Mixture(copy_shares[is_narrow], self.means[is_narrow], copy_scales[is_narrow])
        return Mixture.join(self._replace(shares=self.shares - copy_shares), copies)

    def with_spanning_component(self) -> "Mixture":
        """Add a component that spans all the others, for regions too slight to have been given one of their own."""
        mean = self.shares @ self.means
        variance = self.shares @ (self.scales**2 + (self.means - mean) ** 2)
        scale = np.sqrt(variance * (1 + 1.5 / self.dim**0.5))
        shares = np.append(0.8 * self.shares, 0.2)
        return Mixture(shares, np.vstack([self.means, mean]), np.vstack([self.scales, scale]))

    def with_exploration(self, exploration: "Mixture") -> "Mixture":
        """Give a quarter of the points to ``exploration``, which looks for regions that are not yet known."""
        return Mixture.join(self._replace(shares=3 * self.shares), exploration)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draw independent points, with shape (count, dim)."""
        shares = self.shares.astype(np.float64)
        components = generator.choice(len(shares), count, p=shares / shares.sum())
        return self.means[components] + self.scales[components] * generator.standard_normal((count, self.dim))

    def component_log_ratios(self, z: np.ndarray) -> np.ndarray:
        """Return log(share × component's density ÷ standard normal density), with shape (points, components)."""
        precision = self.scales.astype(np.float64) ** -2
        quadratic = z * z @ (1 - precision).T + 2 * z @ (precision * self.means).T - (precision * self.means**2).sum(1)
        return np.log(self.shares) - np.log(self.scales).sum(1) + quadratic / 2

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        """Return log(mixture's density ÷ standard normal density) at each point. Its negative is the log weight."""
        return special.logsumexp(self.component_log_ratios(z), 1)


def pooled_log_ratio(proposals: list[Mixture], z: np.ndarray) -> np.ndarray:
    """Return the log of the sum of the proposals' density ratios.

    Points that were drawn in equal numbers from several proposals count as draws from their mixture. The weights are
    then bounded wherever any one proposal covers the point (Veach and Guibas 1995).
    """
    return special.logsumexp([proposal.log_ratio(z) for proposal in proposals], 0)
