"""What is found in a model, and what is done about it. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.scipy import special

import jaxvr as vr
from jaxvr.transforms.discontinuities.notices import Reason
from tests.transforms.discontinuities.support import discontinuities, z

stop = lax.stop_gradient

foreign_sin_p = Primitive("sin")
foreign_sin_p.def_abstract_eval(lambda x: x)


def matrix(u, x):
    return jnp.array([[z(u) + x, 1.0, 0, 0], [1.0, u[1], 0, 0], [0, 0, 1.0, 0], [0, 0, 0, 1.0]])


def on_host(x):
    return jax.pure_callback(np.floor, x, x, vmap_method="expand_dims")


with_rule = jax.custom_jvp(on_host)
with_rule.defjvp(lambda primals, tangents: (with_rule(*primals), tangents[0]))

UNKNOWN = {
    "another library's primitive": lambda u, x: foreign_sin_p.bind(u[0] + x),
    "the cut of a complex root": lambda u, x: jnp.sqrt(z(u) + 1j * (u[1] - x)).imag,
    "the cut of a complex logarithm": lambda u, x: jnp.log(z(u) + 1j * (u[1] - x)).imag,
    "qr": lambda u, x: jnp.linalg.qr(matrix(u, x))[1][0, 0],
    "lu": lambda u, x: jax.scipy.linalg.lu(matrix(u, x))[2][0, 0],
    "an eigenvector": lambda u, x: jnp.linalg.eigh(matrix(u, x))[1][0, 0],
    "the sign of a determinant": lambda u, x: jnp.linalg.slogdet(matrix(u, x))[0],
    "the sign of the gamma function": lambda u, x: special.gammasgn(u[0] - x),
    "frexp": lambda u, x: jnp.frexp(u[0] + x)[0],
    "a callback with a rule": lambda u, x: with_rule(u[0] + x),
    "reduced precision": lambda u, x: lax.reduce_precision(u[0] + x, 8, 7) > 1,
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_what_is_not_known_to_be_continuous_is_an_obstacle(name):
    assert discontinuities(UNKNOWN[name], 2).obstacles


CONTINUOUS = {
    "an unknown primitive that nothing moves": lambda u, x: x * foreign_sin_p.bind(u[0]),
    "complex arithmetic": lambda u, x: jnp.exp(1j * x * z(u)).real,
    "eigenvalues": lambda u, x: jnp.linalg.eigvalsh(matrix(u, x))[0],
    "singular values": lambda u, x: jnp.linalg.svd(matrix(u, x), compute_uv=False)[0],
    "determinants": lambda u, x: jnp.linalg.det(matrix(u, x)) + jnp.linalg.slogdet(matrix(u, x))[1],
    "an inverse": lambda u, x: jnp.linalg.inv(matrix(u, x))[0, 0],
    "special functions": lambda u, x: special.log_ndtr(x * z(u)) + special.ndtri(x * u[1]) + special.gamma(x + u[1]),
    "activations": lambda u, x: jax.nn.gelu(x * z(u)) + jax.nn.silu(x * z(u)) + jax.nn.logsumexp(x * u),
    "a random shape": lambda u, x: vr.ppf.beta(u[0], x + u[1], 2.0) + vr.ppf.logistic(u[0] * x, scale=x * u[1]),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_what_is_known_to_be_continuous_costs_nothing(name):
    terms = discontinuities(CONTINUOUS[name], 2)
    assert not terms.obstacles and not terms.has_terms


def test_a_function_is_not_trusted_for_its_name_or_its_file():
    namespace = {"jnp": jnp}
    exec(
        compile("def ndtr(x): return jnp.where(x > 0, 1.0, 0.0)", special.ndtr.__code__.co_filename, "exec"), namespace
    )
    assert discontinuities(lambda u, x: namespace["ndtr"](z(u) - x), 1).searches_roots


def hit(u, x):
    return 1.0 * (z(u) > x)


def dice(u, x):
    log_probability = jnp.log(jnp.where(u[0] < x, x, 1 - x))
    return jnp.exp(log_probability - stop(log_probability)) * (u[0] < x)


OWN_ESTIMATORS = {
    "REINFORCE": lambda u, x: stop(hit(u, x)) * jnp.log(jnp.where(z(u) > x, x, 1 - x)),
    "DiCE": dice,
    "straight-through": lambda u, x: (soft := jax.nn.sigmoid(z(u) - x)) + stop(hit(u, x) - soft),
    "in a loop": lambda u, x: lax.scan(lambda s, v: (s + (v < x), stop(s) * x + s), 0.0, u)[1].sum(),
    "around a sort": lambda u, x: stop(1.0 * (first := jnp.argsort(u * jnp.array([x, 1]))[0])) * x + first,
}


@pytest.mark.parametrize("name", OWN_ESTIMATORS)
def test_a_discontinuity_through_the_users_stop_gradient_is_left_to_the_user(name):
    terms = discontinuities(OWN_ESTIMATORS[name], 2)
    assert not terms.obstacles and not terms.has_terms


def softmax_by_hand(x):
    weights = jnp.exp(x - stop(x.max()))
    return weights / weights.sum()


NUMERICAL_STOPS = {
    "softmax": lambda u, x: jax.nn.softmax(hit(u, x) * u)[0],
    "log_softmax": lambda u, x: jax.nn.log_softmax(hit(u, x) * u)[0],
    "logsumexp": lambda u, x: jax.nn.logsumexp(hit(u, x) * u),
    "logaddexp.reduce": lambda u, x: jnp.logaddexp.reduce(hit(u, x) * u),
    "softmax by hand": lambda u, x: softmax_by_hand(hit(u, x) * u)[0],
    "solve": lambda u, x: jnp.linalg.solve(jnp.eye(2) + hit(u, x), u)[0],
    "a positive solve": lambda u, x: jax.scipy.linalg.solve(jnp.eye(2) + hit(u, x), u, assume_a="pos")[0],
    "a mapped cond": lambda u, x: jax.vmap(lambda v: lax.cond(v > 0.5, jnp.sin, jnp.cos, hit(u, x)))(u).sum(),
    "a truncated normal": lambda u, x: jax.random.truncated_normal(jax.random.key(0), hit(u, x), 3.0),
    "our quantiles": lambda u, x: vr.ppf.poisson(u[1], 1 + hit(u, x)) + vr.ppf.truncnorm(u[1], hit(u, x), 3.0),
    "of something else": lambda u, x: hit(u, x) * stop(x * u[1]),
}


@pytest.mark.parametrize("name", NUMERICAL_STOPS)
def test_other_stop_gradients_hide_nothing(name):
    assert discontinuities(NUMERICAL_STOPS[name], 2).searches_roots


def test_side_effects_forbid_both_the_search_and_the_flip():
    def noisy(u, x):
        jax.debug.print("{}", x)
        return u[0] < x

    terms = discontinuities(noisy, 1)
    assert not terms.has_terms and [reason for _, reason in terms.obstacles] == [Reason.SIDE_EFFECTS]
