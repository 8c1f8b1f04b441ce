"""The table of primitives, against what the primitives really do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from jaxvr.jaxpr import primitives
from jaxvr.jaxpr.primitives import Continuity, Structure

SMOOTH, KINK, DISCONTINUOUS, UNKNOWN = Continuity
UNARY = """abs acos acosh asin asinh atan atanh bessel_i0e cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2 expm1
floor lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""


def last_equation(function, *arguments):
    return jax.make_jaxpr(function)(*arguments).eqns[-1]


def test_real_functions_are_as_continuous_as_the_table_says():
    """Every break in these functions lies at a multiple of a half, or at a pole."""
    names = UNARY.split()
    x = np.arange(-2, 2.1, 0.5)[:, None] + 1e-6 * np.array([-2, -1, 0, 1, 2])
    with jax.enable_x64():
        values = jax.jit(lambda x: [getattr(lax, name)(x) for name in names])(x)
    for name, y in zip(names, map(np.asarray, values), strict=True):
        eqn = last_equation(getattr(lax, name), 1.0)
        finite = np.isfinite(y).all(1)
        assert finite.all() or primitives.info_of(eqn).singular, name
        steps = np.diff(y[finite], axis=1)
        observed = KINK if (abs(steps[:, 1] - steps[:, 0]) + abs(steps[:, 3] - steps[:, 0]) > 1e-7).any() else SMOOTH
        observed = DISCONTINUOUS if (abs(steps) > 0.1).any() else observed
        assert primitives.continuity_of(eqn) == observed, name


def test_branch_cuts_are_where_complex_functions_jump():
    names = "acos acosh asin asinh atan atanh cos cosh exp expm1 log log1p rsqrt sin sinh sqrt square tan tanh".split()  # noqa: SIM905
    z = np.array([2, -2, 2j, -2j])[:, None] * np.exp([1e-4j, -1e-4j])
    values = jax.jit(lambda z: [getattr(lax, name)(z) for name in names])(z)
    for name, y in zip(names, values, strict=True):
        expected = DISCONTINUOUS if (abs(np.diff(y)) > 0.1).any() else SMOOTH
        assert primitives.continuity_of(last_equation(getattr(lax, name), z)) == expected, name


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: x.astype(int), [DISCONTINUOUS]),
        (lambda x: x.astype(jnp.float16), [SMOOTH]),
        (lambda x: x.astype(int) > 0, [SMOOTH]),
        (lambda x: lax.sort((x, x), num_keys=2), [KINK, DISCONTINUOUS]),
        (lambda x: lax.top_k(x, 1), [KINK, DISCONTINUOUS]),
        (lambda x: lax.linalg.eigh(x, symmetrize_input=False), [DISCONTINUOUS, KINK]),
        (lax.linalg.svd, [KINK, DISCONTINUOUS, DISCONTINUOUS]),
        (lax.linalg.lu, [DISCONTINUOUS] * 3),
        (lambda x: x.at[0].add(1), [SMOOTH]),
        (lambda x: x.at[0].apply(jnp.floor), [UNKNOWN]),
        (lambda x: jax.pure_callback(np.sin, x, x), [UNKNOWN]),
        (jax.jit(jnp.floor), [UNKNOWN]),
    ],
)
def test_continuity_depends_on_the_equation(function, expected):
    assert primitives.result_continuity(last_equation(function, jnp.eye(2))) == expected


def test_a_namesake_from_another_library_is_unknown():
    namesake = Primitive("add")
    namesake.def_abstract_eval(lambda x: x)
    eqn = last_equation(namesake.bind, 1.0)
    assert primitives.continuity_of(eqn) == UNKNOWN
    assert not primitives.info_of(eqn).elementwise


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: x.at[0].add(1), Structure.FIRST_ORDER),
        (jax.jit(lax.sin), Structure.CALL),
        (jax.checkpoint(lax.sin), Structure.CHECKPOINT),
        (jax.nn.relu, Structure.CUSTOM_CALL),
        (jax.custom_gradient(lambda x: (x, lambda g: g)), Structure.CUSTOM_CALL),
        (lambda x: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, [0]), Structure.OPAQUE),
    ],
)
def test_structure(function, expected):
    assert primitives.structure_of(last_equation(function, jnp.ones(2))) == expected
