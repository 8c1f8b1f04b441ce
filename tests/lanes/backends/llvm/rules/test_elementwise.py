import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import ndtr
from scipy import special

from tests.lanes.backends.llvm.support import assert_agree, assert_identical, natively, through_xla

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 1.5, 2.5, -2.0, 3.0, -3.0, 300.0, 3e9, -3e9, 1e30, np.inf, -np.inf, np.nan]
INTEGERS = ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"]


def pairs(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T


def test_exact_float_operations_match_xla_at_every_edge(bits):
    def every(a, b):
        binary = ["add", "sub", "mul", "div", "rem", "max", "min", "lt", "le", "gt", "ge", "eq", "ne", "nextafter"]
        unary = ["neg", "abs", "sign", "floor", "ceil", "round", "sqrt", "is_finite", "square"]
        return (
            {name: getattr(lax, name)(a, b) for name in binary}
            | {name: getattr(lax, name)(a) for name in unary}
            | {name: a.astype(name) for name in ["bool", "float32", *INTEGERS[: 5 if bits == 32 else 7]]}
            | {"even": jnp.round(a), "clamp": lax.clamp(-b, a, b), "cube": a**3, "inverse": a**-2}
            | {"above 0": jnp.maximum(a, 0), "below 0": jnp.minimum(a, 0), "above 1": jnp.maximum(a, 1)}
            | {"search": jnp.searchsorted(jnp.array([-1, 0, 2.5, np.inf], a.dtype), a), "floor_divide": a // b}
        )

    assert_agree(every, *pairs(EDGES, f"float{bits}"))


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integer_operations_match_xla_where_llvm_is_undefined(dtype, x64):
    info = np.iinfo(dtype)
    values = {info.min, info.max, info.max // 2 + 1, 0, 1, 2, 7, info.bits - 1, info.bits, 100}
    values |= {-1, -7} if info.min else set()

    def every(a, b):
        binary = [
            "add",
            "sub",
            "mul",
            "div",
            "rem",
            "max",
            "min",
            "lt",
            "le",
            "eq",
            "bitwise_and",
            "bitwise_or",
            "bitwise_xor",
        ]
        shifts = ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
        return (
            {name: getattr(lax, name)(a, b) for name in binary + shifts}
            | {name: getattr(lax, name)(a) for name in ("neg", "sign", "bitwise_not", "population_count", "clz")}
            | {name: a.astype(name) for name in ["bool", "float32", "float64", *INTEGERS]}
            | {"abs": abs(a), "floor": a // b, "mod": a % b, "by 7": (a // 7, a % 7), "power": a**3}
        )

    assert_agree(every, *pairs(sorted(values), dtype))


def spread(rng, low, high):
    """Both signs of every size, and an even cover of the range."""
    sizes = np.exp(rng.uniform(np.log(1e-20), np.log(max(-low, high)), 20_000)) * rng.choice([-1, 1], 20_000)
    ends = np.geomspace(1e-17, 1, 2000) * (high - low)
    x = np.concatenate([sizes, rng.uniform(low, high, 40_000), rng.uniform(-2, 2, 20_000), low + ends, high - ends])
    return x[(low <= x) & (x <= high)]


FUNCTIONS = {
    "exp": (np.exp, -87, 88.7),
    "exp2": (np.exp2, -125, 127),
    "expm1": (np.expm1, -100, 88.7),
    "log": (np.log, 1e-30, 1e30),
    "log1p": (np.log1p, -1, 1e10),
    "rsqrt": (lambda x: 1 / np.sqrt(x), 1e-30, 1e30),
    "cbrt": (np.cbrt, -1e9, 1e9),
    "sin": (np.sin, -1e5, 1e5),
    "cos": (np.cos, -1e5, 1e5),
    "tan": (np.tan, -100, 100),
    "asin": (np.arcsin, -1, 1),
    "acos": (np.arccos, -1, 1),
    "atan": (np.arctan, -1e9, 1e9),
    "sinh": (np.sinh, -80, 80),
    "cosh": (np.cosh, -80, 80),
    "atanh": (np.arctanh, -1, 1),
    "tanh": (np.tanh, -30, 30),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), -80, 80),
    "erf": (mpmath.erf, -6, 6),
    "erfc": (mpmath.erfc, -6, 9),
    "erf_inv": (mpmath.erfinv, -1, 1),
}


def ulps(actual, exact):
    finite = np.isfinite(exact)
    np.testing.assert_array_equal(actual[~finite], exact[~finite])
    return np.max(abs(actual[finite] - exact[finite]) / np.spacing(abs(exact[finite]).astype(actual.dtype)))


@np.errstate(all="ignore")
def test_functions_are_within_four_ulp(bits):
    rng = np.random.default_rng(0)
    dtype = f"float{bits}"
    # Where a long double is only a double, as on Windows and on Apple's Arm, the reference has an error of its own.
    limit = 4 if np.finfo(np.longdouble).eps < np.finfo(dtype).eps else 5
    for name, (exact, low, high) in FUNCTIONS.items():
        x = spread(rng, low, high).astype(dtype)
        if name.startswith("erf"):  # NumPy has none of these, and SciPy's are themselves a few ulp off
            x = x[::100]
            with mpmath.workdps(25):
                truth = np.array([str(exact(float(one))) for one in x], np.longdouble)
        else:
            truth = exact(x.astype(np.longdouble))
        assert ulps(natively(getattr(lax, name), x), truth) <= limit, name
    x = np.exp(rng.uniform(-10, 10, 50_000)).astype(dtype)
    y = (rng.uniform(-80, 80, len(x)) / np.log(x)).astype(dtype)
    assert ulps(natively(lax.pow, x, y), x.astype(np.longdouble) ** y) <= limit


def test_functions_match_xla_at_every_edge(bits):
    def every(a, b):
        unary = {name: getattr(lax, name)(a) for name in [*FUNCTIONS, "asinh", "acosh"]}
        return unary | {"pow": a**b, "atan2": lax.atan2(a, b), "root": a**0.5, "square": a**2.0}

    columns = pairs(EDGES, f"float{bits}")
    actual, expected = natively(every, *columns), through_xla(every, *columns)
    for name in actual:
        special_value = ~np.isfinite(expected[name]) | (expected[name] == 0)
        assert_identical(actual[name][special_value], expected[name][special_value], name)
        np.testing.assert_allclose(actual[name], expected[name], rtol=2e-5 if bits == 32 else 1e-13, err_msg=name)


def test_functions_that_some_versions_of_jax_make_primitives():
    def every(x):
        return (
            jnp.log2(x),
            ndtr(-x),
            jnp.arcsin(x / 9),
            jnp.einsum("i,i", x * np.arange(3), np.ones(3)),
            jnp.ldexp(x, 3),
        )

    x = np.float32([0.1, 0.9, 3, 8])
    exact = np.log2(x), special.ndtr(-np.float64(x)), np.arcsin(x / 9), 3 * x, 8 * x
    np.testing.assert_allclose(natively(every, x), exact, rtol=1e-5)
