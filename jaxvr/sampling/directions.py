"""Sobol's direction numbers (Joe and Kuo 2008), recovered from the points that SciPy gives.

Coordinate j has a primitive polynomial of some degree s. Its first s numbers are free, and the rest follow
by a recurrence on the polynomial's coefficients. So s + 1 numbers, read off SciPy's points, fix them all.
"""

import functools

import numpy as np

BITS = 30
# How many primitive polynomials there are of each degree from 1: φ(2ˢ − 1)/s. Coordinates take them in order.
_POLYNOMIALS = (1, 1, 2, 2, 6, 6, 18, 16, 48, 60, 176, 144, 630, 756, 1800, 2048, 7710, 7776)


def _leading(dim: int, count: int) -> np.ndarray:
    """The first numbers, as odd integers m₁, m₂, …. In Gray-code order, point 2ⁱ − 1 is number i alone."""
    from scipy.stats import qmc  # slow to import, and only Sobol needs it

    points, numbers = qmc.Sobol(dim, scramble=False, bits=BITS), np.zeros((BITS, dim), np.int64)
    points.random(1)
    for i in range(count):
        if i:
            points.fast_forward(2**i - 1)
        numbers[i] = points.random(1)[0] * 2 ** (i + 1)
    return numbers


@functools.lru_cache(maxsize=8)
def directions(dim: int) -> np.ndarray:
    """Shape (bit, dim), with each number's first digit lowest."""
    degrees = np.repeat(np.arange(len(_POLYNOMIALS) + 1), (1, *_POLYNOMIALS))[:dim]
    numbers = _leading(dim, int(degrees.max()) + 1)
    numbers[:, 0] = 1
    for s in range(1, degrees.max() + 1):
        m = numbers[:, degrees == s]
        # mᵢ = mᵢ₋ₛ ⊕ ⨁ⱼ 2ʲ·aⱼ·mᵢ₋ⱼ, and every m is odd, so the aⱼ come out one bit at a time.
        rest, coefficients = m[s] ^ m[0], {}
        for j in range(1, s + 1):
            coefficients[j] = rest >> j & 1
            rest = rest ^ (coefficients[j] * m[s - j] << j)
        if rest.any() or not coefficients[s].all():
            raise RuntimeError("SciPy's Sobol points are not those of Joe and Kuo, from which jaxvr's are made.")
        for i in range(s + 1, BITS):
            m[i] = functools.reduce(np.bitwise_xor, (a * m[i - j] << j for j, a in coefficients.items()), m[i - s])
        numbers[:, degrees == s] = m
    places = np.arange(BITS)[:, None]
    digits = [(numbers << (BITS - 1 - places) >> (BITS - 1 - digit) & 1) << digit for digit in range(BITS)]
    return functools.reduce(np.bitwise_or, digits).astype(np.uint32)
