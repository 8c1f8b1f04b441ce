"""Sobol's direction numbers (Joe and Kuo 2008), recovered from the points that SciPy gives.

Coordinate j has a primitive polynomial of some degree s. Its first s numbers m₁ … mₛ are free, and the rest follow
from the polynomial's coefficients a₁ … aₛ by the recurrence

    mᵢ = mᵢ₋ₛ ⊕ 2·a₁·mᵢ₋₁ ⊕ 4·a₂·mᵢ₋₂ ⊕ … ⊕ 2ˢ·aₛ·mᵢ₋ₛ.

So s + 1 numbers, read off SciPy's points, fix them all.
"""

import functools

import numpy as np

BITS = 30
# How many primitive polynomials there are of each degree from 1: φ(2ˢ − 1)/s. Coordinates take them in order.
_POLYNOMIALS = (1, 1, 2, 2, 6, 6, 18, 16, 48, 60, 176, 144, 630, 756, 1800, 2048, 7710, 7776)


def _read_leading_numbers(dim: int, count: int) -> np.ndarray:
    """An array of shape (BITS, dim), whose first ``count`` rows are the odd integers m₁, m₂, …."""
    from scipy.stats import qmc  # It is slow to import, and only Sobol needs it.

    points = qmc.Sobol(dim, scramble=False, bits=BITS)
    numbers = np.zeros((BITS, dim), np.int64)
    # In Gray-code order, point 2ⁱ − 1 is direction number i alone.
    points.random(1)
    for i in range(count):
        if i:
            points.fast_forward(2**i - 1)
        numbers[i] = points.random(1)[0] * 2 ** (i + 1)
    return numbers


def _solve_coefficients(m: np.ndarray, degree: int) -> dict[int, np.ndarray]:
    """The coefficients aⱼ for each column of m. Every m is odd, so the recurrence yields them one bit at a time."""
    remainder = m[degree] ^ m[0]
    coefficients = {}
    for j in range(1, degree + 1):
        coefficients[j] = (remainder >> j) & 1
        remainder = remainder ^ ((coefficients[j] * m[degree - j]) << j)
    if remainder.any() or not coefficients[degree].all():
        raise RuntimeError("SciPy's Sobol points are not those of Joe and Kuo, from which jaxvr's are made.")
    return coefficients


def _extend(m: np.ndarray, degree: int) -> np.ndarray:
    """Fill in the later numbers of coordinates whose polynomials have this degree."""
    coefficients = _solve_coefficients(m, degree)
    for i in range(degree + 1, BITS):
        m[i] = m[i - degree]
        for j, coefficient in coefficients.items():
            m[i] ^= (coefficient * m[i - j]) << j
    return m


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int) -> np.ndarray:
    """The binary fractions mᵢ/2ⁱ, with shape (BITS, dim). The first digit of each is its lowest bit."""
    degrees = np.repeat(np.arange(len(_POLYNOMIALS) + 1), (1, *_POLYNOMIALS))[:dim]
    numbers = _read_leading_numbers(dim, int(degrees.max()) + 1)
    numbers[:, 0] = 1  # The first coordinate is van der Corput's sequence, and has no polynomial.
    for degree in range(1, degrees.max() + 1):
        numbers[:, degrees == degree] = _extend(numbers[:, degrees == degree], degree)

    fractions = numbers << (BITS - 1 - np.arange(BITS)[:, None])
    reversed_bits = np.zeros_like(fractions)
    for digit in range(BITS):
        reversed_bits |= ((fractions >> (BITS - 1 - digit)) & 1) << digit
    return reversed_bits.astype(np.uint32)
