import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxvr.lanes.backends.llvm.codegen import special as native_special
from tests.lanes.backends.llvm.support import natively


def erf_inv_over_x(w):
    x = mpmath.sqrt(-mpmath.expm1(-w))
    return mpmath.erfinv(x) / x


def erf_inv_tail(root):
    return erf_inv_over_x(root**2)


FITTED_FUNCTIONS = {
    "ERF_OVER_X": lambda square: mpmath.erf(mpmath.sqrt(square)) / mpmath.sqrt(square),
    "SCALED_ERFC": lambda t: mpmath.exp((1 / t - 2) ** 2) * mpmath.erfc(1 / t - 2) / t,
    "ERF_INV_CENTER_SINGLE": erf_inv_over_x,
    "ERF_INV_TAIL_SINGLE": erf_inv_tail,
    "ERF_INV_CENTER_DOUBLE": erf_inv_over_x,
    "ERF_INV_NEAR_TAIL_DOUBLE": erf_inv_tail,
    "ERF_INV_FAR_TAIL_DOUBLE": erf_inv_tail,
}


@pytest.mark.parametrize("name", FITTED_FUNCTIONS)
def test_each_table_of_coefficients_is_its_functions_chebyshev_series(name):
    fit = getattr(native_special, name)
    count = 40
    with mpmath.workdps(40):
        radius = (mpmath.mpf(fit.high) - fit.low) / 2
        angles = [mpmath.pi * (j + 0.5) / count for j in range(count)]
        distances = [radius * mpmath.cos(angle) for angle in angles]
        exact = [FITTED_FUNCTIONS[name](fit.low + radius + distance) for distance in distances]
        fitted = [sum(c * distance**power for power, c in enumerate(fit.coefficients)) for distance in distances]
        # Up to the fit's degree, the Chebyshev coefficients of its error vanish, but for the rounding of the table.
        for degree in range(len(fit.coefficients)):
            terms = [(a - b) * mpmath.cos(degree * angle) for a, b, angle in zip(fitted, exact, angles, strict=True)]
            assert abs(sum(terms) / count) < 2 * np.finfo(float).eps * max(exact)


def test_the_gamma_functions(bits):
    x = np.concatenate([np.geomspace(1e-30, 1e35, 300), np.linspace(-7.95, 9, 100), [1, 2]]).astype(f"float{bits}")
    lgamma, digamma = natively(lambda x: (lax.lgamma(x), lax.digamma(x)), x)
    tolerance = 8 * np.finfo(x.dtype).eps
    np.testing.assert_allclose(lgamma, special.gammaln(np.float64(x)), rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(digamma, special.digamma(np.float64(x)), rtol=8 * tolerance, atol=8 * tolerance)
