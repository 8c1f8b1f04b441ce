import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.adaptive.controls.martingale.controlled_step import LatticeStep, _shift_lattice
from jaxvr.models import Queue
from tests.support import assert_flagged, assert_near

PILOT = jax.random.key(1)
RUN = {"steps": 20_000, "replications": 64}


def learned(step, init, **options):
    return vr.martingale_controls(PILOT, step, init, n=2**18, **options)


def customer(wait, u, service):
    return Queue(service)(wait, u)


@pytest.fixture(scope="module")
def queue():
    return learned(customer, 0, dim=2, args=(0.8,))


def test_a_queue_gains_natively_with_few_replications_and_other_arguments(key, queue):
    assert queue.ok and queue.gain > 100 and queue.n == 2**18 and "kept" in repr(queue)
    with vr.backend("native"):
        for service, truth in ((0.8, 3.2), (0.6, 0.9)):
            assert_near(est := vr.replicate(key, queue.step, 0, args=(service,), steps=80_000, replications=8), truth)
            assert service != 0.8 or est.stderr < (1976 / 640_000 / 25) ** 0.5  # Daley's long-run variance


def test_the_mean_of_every_step_is_the_plain_ones_even_far_from_the_pilot(key, queue):
    def difference(u):
        return jnp.stack([queue.step(x, u, 0.8)[1] - customer(x, u, 0.8)[1] for x in (0.0, 3.0, 500.0)])

    est = vr.estimate(key, difference, dim=2, n=2**18, sampler=vr.Sobol())
    assert np.all(abs(est.mean) < 4 * est.stderr)


@pytest.mark.long
def test_under_jit_vmap_and_grad(key, queue):
    def slope(key):
        return jax.grad(
            lambda s: vr.replicate(key, queue.step, 0.0, args=(s,), steps=20_000, warmup=2000, replications=8).mean
        )(0.8)

    slopes = jax.jit(jax.vmap(slope))(jax.random.split(key, 32))
    assert abs(slopes.mean() - 24) < 4 * slopes.std(ddof=1) / 32**0.5 < 2


@pytest.mark.long
def test_a_keyed_step_with_a_clock_integers_outputs_and_a_control(key):
    def step(state, key):
        u = jax.random.uniform(key)
        size = jnp.maximum(state["size"] + jnp.where(u < 0.4, 1, -1), 0)
        return {"size": size, "clock": state["clock"] + 1}, vr.Controlled(
            {"size": size, "idle": size == 0}, u * u, 1 / 3
        )

    model, init = vr.from_key(step, argnum=1), {"size": 0, "clock": 0}
    controls = learned(model, init)
    plain, est = (vr.replicate(key, x, init, **RUN) for x in (model, controls.step))
    for name, truth in (("size", 2), ("idle", 1 / 3)):
        assert abs(est.mean[name] - truth) < 4 * est.stderr[name] < plain.stderr[name]
    assert est.ok and est.alpha["size"].shape == ()


@pytest.mark.long
def test_a_threshold_that_moves_with_the_state_takes_a_lattice(key):
    def step(size, u):
        after = size + jnp.where(u[0] * (10 + size) < 10, 1, -1)
        return after, after

    controls = learned(step, 0, dim=1)
    plain, est = (vr.replicate(key, x, 0, dim=1, **RUN) for x in (step, controls.step))
    assert_near(est, 10.5)
    assert (plain.stderr / est.stderr) ** 2 > 20 and "lattice" in repr(controls)


def test_a_timed_queue(key):
    controls = learned(Queue().event, 0, dim=2)
    assert_near(est := vr.replicate_timed(key, controls.step, 0, horizon=10_000, warmup=500, replications=64), 4)
    assert est.stderr < (1800 / 9500 / 64 / 25) ** 0.5  # the long-run variance is 2ρ(1 + ρ)/(1 − ρ)⁴/μ


def test_the_plain_step_comes_back_when_nothing_helps_or_the_pilot_fails():
    def hashed(state, u):
        word = (u[0] * 2**23).astype(jnp.uint32) * np.uint32(0x9E3779B1)
        return state, ((word ^ word >> 15) * np.uint32(0x85EBCA6B) >> 16) / 2**16

    controls = vr.martingale_controls(PILOT, hashed, (), n=2**15, dim=1)
    assert controls.step is hashed and controls.gain == 1 and "Nothing helps" in repr(controls)
    assert_flagged(vr.martingale_controls(PILOT, lambda x, u: (x, jnp.log(u[0] - 0.5)), 0.0, n=2**12, dim=1), "NaN")
    with pytest.raises(ValueError, match="at least 2048"):
        vr.martingale_controls(PILOT, hashed, (), n=100, dim=1)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: vr.martingale_controls(key, hashed, (), n=2**12, dim=1))(PILOT)


@pytest.mark.long
def test_a_system_that_never_settles_is_told():
    assert_flagged(learned(Queue(1.1), 0.0), "never settles")


def test_a_pilot_with_one_very_long_excursion_still_fits():
    """This one's wait reaches 119, far beyond the others'."""
    pilot = jax.random.split(jax.random.key(0))[0]
    assert vr.martingale_controls(pilot, vr.models.Queue(0.9), 0.0, n=2**20).gain > 150


@pytest.mark.long
def test_a_lattice_has_the_derivative_of_a_metropolis_chain(key):
    def metropolis(x, u, centre):
        proposal = x + 2 * vr.ppf.normal(u[0])
        x = jnp.where(jnp.log(u[1]) < ((x - centre) ** 2 - (proposal - centre) ** 2) / 2, proposal, x)
        return x, x

    step = learned(metropolis, 0.0, dim=2, args=(0.3,)).step
    assert isinstance(step, LatticeStep)

    def mean(centre, key):
        return vr.replicate(key, step, 0.0, args=(centre,), steps=1000, replications=32, warmup=200).mean

    slopes = jax.vmap(jax.grad(mean), (None, 0))(0.3, jax.random.split(key, 16))
    assert abs(slopes.mean() - 1) < 4 * slopes.std(ddof=1) / 16**0.5 < 0.5


def test_a_lattice_stays_inside_the_unit_interval_from_a_point_off_the_grid():
    points = _shift_lattice(jnp.array([0.875, 0.25]))
    assert points.min() > 0 and points.max() < 1
