"""Which draws are taken to have a known law. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax, random

import jaxvr as vr
from jaxvr.transforms.discontinuities.draws.laws import BernoulliLaw, BinomialLaw, CategoricalLaw, PoissonLaw, TableLaw
from tests.transforms.discontinuities.support import discontinuities, z


def coins_in_a_loop(next_key):
    def simulate(key, p):
        def toss(state):
            turn, _, carried = state
            carried, drawn = next_key(key, carried, turn)
            return turn + 1, random.bernoulli(drawn, p), carried

        return lax.while_loop(lambda state: ~state[1], toss, (0, False, key))[0]

    return vr.from_key(simulate)


def logits(x):
    return jnp.array([0.0, x, 1.0])


KNOWN = {
    "a threshold": (lambda u, x: u[0] < x * z(u[1:]), 3, BernoulliLaw),
    "a scaled uniform": (lambda u, x: (1 + x) * u[0] > x, 1, BernoulliLaw),
    "Metropolis": (lambda u, x: jnp.log(u[1]) < x * z(u), 2, BernoulliLaw),
    "ppf.bernoulli": (lambda u, x: vr.ppf.bernoulli(u, x), 3, BernoulliLaw),
    "rows of a scan": (
        lambda u, x: lax.scan(lambda s, v: (s + (v[0] < x) * v[1], s), 0.0, u.reshape(3, 2))[0],
        6,
        BernoulliLaw,
    ),
    "Gumbel by hand": (lambda u, x: jnp.argmax(logits(x) - jnp.log(-jnp.log(u))), 3, CategoricalLaw),
    "ppf.poisson": (lambda u, x: vr.ppf.poisson(u, x), 3, PoissonLaw),
    "ppf.binomial": (lambda u, x: vr.ppf.binomial(u, 9, x), 3, BinomialLaw),
    "random.bernoulli": (vr.from_key(lambda key, x: random.bernoulli(key, x, (3,))), None, BernoulliLaw),
    "random.categorical": (vr.from_key(lambda key, x: random.categorical(key, logits(x))), None, CategoricalLaw),
    "random.poisson": (vr.from_key(lambda key, x: random.poisson(key, x)), None, PoissonLaw),
    "random.binomial": (vr.from_key(lambda key, x: random.binomial(key, 9, x)), None, BinomialLaw),
    "random.choice": (vr.from_key(lambda key, x: random.choice(key, 3, (9,), p=1 + logits(x))), None, TableLaw),
    "ppf.table": (lambda u, x: vr.ppf.table(u, jnp.arange(2.0), jnp.array([x, 1 - x])), 9, TableLaw),
    "mapped keys": (
        vr.from_key(lambda key, x: jax.vmap(lambda k: random.categorical(k, logits(x)))(random.split(key, 4))),
        None,
        CategoricalLaw,
    ),
    "split in a loop": (coins_in_a_loop(lambda key, carried, turn: random.split(carried)), None, BernoulliLaw),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_draw_needs_no_search(name):
    model, dim, law = KNOWN[name]
    terms = discontinuities(model, dim)
    assert {type(x) for x in terms.draws.laws.values()} == {law}
    assert not terms.searches_roots and not terms.obstacles


coin = vr.from_key(lambda key, x: random.bernoulli(key, x))

REUSED = {
    "read again": (lambda u, x: (u[0] < x) * u[0], 1),
    "in its own threshold": (lambda u, x: u[0] < x * u[0] ** 2 + 0.1, 1),
    "against several thresholds": (lambda u, x: u[0] < logits(x), 1),
    "overlapping slices": (lambda u, x: (u[:2] < x).sum() + u[1:].sum(), 3),
    "at every step": (lambda u, x: lax.scan(lambda s, _: (s + (u[0] < x / (1 + s)), s), 0.0, length=3)[0], 1),
    "by an unknown index": (lambda u, x: (u[0] < x) + u[(2 * u[1]).astype(int)], 2),
    "a maximum that is used too": (lambda u, x: (g := logits(x) - jnp.log(-jnp.log(u))).argmax() + g.max(), 3),
    "a bound that binds": (lambda u, x: jnp.maximum(0.3, u[0]) < x, 1),
    "not uniform": (lambda u, x: vr.ppf.poisson(u[0] / 2, x), 1),
    "two counts": (lambda u, x: vr.ppf.poisson(u[0], x) - vr.ppf.poisson(u[0], 2 * x), 1),
    "one key twice": (vr.from_key(lambda key, x: random.bernoulli(key, x) * random.normal(key)), None),
    "one key at every turn": (coins_in_a_loop(lambda key, carried, turn: (carried, key)), None),
    "common random numbers": (lambda u, x: 1.0 * coin(u, x) - coin(u, x / 2), 1),
}


@pytest.mark.parametrize("name", REUSED)
def test_any_other_draw_is_searched_for(name):
    terms = discontinuities(*REUSED[name])
    assert terms.draws is None and terms.searches_roots
