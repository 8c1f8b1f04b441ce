import logging
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.engine.fingerprint import Keyed
from jaxvr.terminating.setup import trace_model
from tests.support import hit

RATE = 1.0


def test_new_keys_and_args_neither_trace_nor_compile(key, caplog):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def model(u, scale, table):
        return scale * u[0] + table["shift"]

    first = vr.estimate(key, model, dim=1, n=100, args=(1.0, {"shift": np.float32(0)}))
    other = jax.random.key(1)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        vr.estimate(other, model, dim=1, n=100, args=(3.0, {"shift": np.float32(1)}))
        second = vr.estimate(key, model, dim=1, n=100, args=(2.0, {"shift": np.float32(5)}))
    assert "Compiling" not in caplog.text
    assert second.mean == pytest.approx(2 * first.mean + 5)


def test_a_changed_global_is_never_served_from_the_cache(key, monkeypatch):
    def model(u):
        return RATE * u[0]

    before = vr.estimate(key, model, dim=1, n=100).mean
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert vr.estimate(key, model, dim=1, n=100).mean == 2 * before


def test_the_key_follows_closures_attributes_and_arrays():
    class Model:
        level = 1

        def __call__(self, u):
            return weights[0] * self.rate * self.level * u

    model, weights = Model(), np.ones(3)
    changes = [lambda: setattr(model, "rate", 2), lambda: weights.put(2, 5), lambda: setattr(Model, "level", 3)]
    for change in changes:
        before = Keyed(model)
        assert Keyed(model) == before
        change()
        assert Keyed(model) != before


def scanned(count):
    return lambda u: jax.lax.fori_loop(0, count, lambda i, total: total + u[i], 0.0)


@pytest.mark.parametrize(
    "model",
    [
        lambda u: u[5],
        lambda u: u[-3],
        lambda u: vr.ppf.normal(u)[2],
        lambda u: u[np.array([0, 2])].sum(),
        lambda u: u[jnp.arange(3)].sum(),
        lambda u: jax.jit(lambda v: v[2])(u),
        lambda u: jax.lax.cond(u[0] > 0.5, lambda: u[2], lambda: u[1]),
        lambda u: jax.lax.scan(lambda c, i: (c, u[i]), 0, jnp.arange(3))[1].sum(),
        lambda u: u[1:][1],
        scanned(3),
    ],
)
def test_reading_past_dim_is_caught(model):
    with pytest.raises(ValueError, match="`dim`"):
        trace_model(model, (), 2)


@pytest.mark.parametrize(
    "model", [lambda u: u[-2], lambda u: u[(2 * u[0]).astype(int)], lambda u: u[jnp.arange(2)], scanned(2)]
)
def test_reading_within_dim_is_let_through(model):
    assert trace_model(model, (), 2).program.note.p >= 1


def unpacks(u):
    x, y, z = u
    return x + y + z


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": 0}, r"jax\.random\.key\(seed\)"),
        ({"key": np.zeros((3, 2), np.uint32)}, "jax.vmap"),
        ({"model": lambda u: np.exp(u[0])}, "jax.numpy"),
        ({"model": lambda u: math.exp(u[0])}, "jax.numpy"),
        ({"model": lambda u: 1.0 if u[0] > 0.5 else 0.0}, "jnp.where"),
        ({"model": unpacks}, "Is `dim` right"),
        ({"model": lambda u: u @ jnp.ones(3)}, "Is `dim` right"),
        ({"model": lambda u: None}, "`return` missing"),
        ({"model": lambda u: 1j * u[0]}, "real numbers"),
        ({"model": lambda u: vr.Controlled(u[0], u, jnp.ones(3))}, "one mean for each control"),
        ({"model": lambda u: {"a": vr.Controlled(u[0], u[1], 0.5)}}, "whole value"),
        ({"model": 3.0}, "must be a function"),
        ({"model": vr.models.QuarterDisc}, "Call it"),
        ({"model": vr.models.AsianOption()}, "Leave `dim` out"),
        ({"dim": None}, "`dim` is missing"),
        ({"n": 0}, "`n` must be at least 1"),
        ({"n": 10.5}, "whole number"),
        ({"n": 1e18}, "too many"),
        ({"args": 2.0}, r"args=\(value,\)"),
        ({"mesh": 8}, "make_mesh"),
    ],
)
def test_a_newcomers_mistakes_say_what_to_do(key, change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vr.estimate(**{"key": key, "model": hit, "dim": 2, "n": 100} | change)


def test_a_traced_n_says_what_to_do(key):
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda n: vr.estimate(key, hit, dim=2, n=n))(100)
