"""Every question that takes a LongRun, on the M/M/1 queue, whose steady state is known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_flagged, assert_near


def customer(wait, u, service=0.7):
    wait = jnp.maximum(0, wait + vr.ppf.exponential(u[0], service) - vr.ppf.exponential(u[1]))
    return wait, wait


def event(present, u, service=0.7):
    rate = 1 + (present > 0) / service
    change = jnp.where(u[1] * rate <= 1, 1, -1)
    return present + change, vr.Event(vr.ppf.exponential(u[0], 1 / rate), rate=present)


def waits(service=0.7, init=0.0, **options):
    return vr.LongRun(lambda wait, u: customer(wait, u, service), init, **{"steps": 4096, "dim": 2} | options)


def lengths(service=0.7, init=0, **options):
    return vr.LongRun(lambda n, u: event(n, u, service), init, **{"horizon": 2000, "dim": 2} | options)


def mean_wait(service):
    return service**2 / (1 - service)


def mean_length(service):
    return service / (1 - service)


def wait_quantile(service, q):
    """P[wait > x] = s·exp(−x(1 − s)/s), so the wait is 0 with probability 1 − s."""
    return np.maximum(service / (1 - service) * np.log(service / (1 - np.asarray(q))), 0)


def test_estimate_is_replicate_with_n_counting_replications(key):
    est = vr.estimate(key, vr.LongRun(customer, 0.0, steps=4096), dim=2, n=32, args=(0.6,))
    same = vr.replicate(key, customer, 0.0, steps=4096, replications=32, dim=2, args=(0.6,))
    assert (est.mean, est.stderr, est.warmup, est.bias_ratio) == (same.mean, same.stderr, same.warmup, same.bias_ratio)
    assert est.n == 32
    assert_near(est, mean_wait(0.6))
    assert vr.merge(est, vr.estimate(jax.random.key(1), waits(0.6), n=32)).n == 64
    assert_near(vr.estimate(key, lengths(), n=32, statistic=jnp.log), np.log(mean_length(0.7)))
    assert_flagged(vr.estimate(key, waits(1.1), n=32), "drifts")


def test_one_short_run_is_told_how_many_steps_it_needs(key):
    est = vr.estimate(key, waits(0.95), n=1)
    assert not est.ok
    assert est.warnings == vr.replicate(key, waits(0.95).step, 0.0, steps=4096, replications=1, dim=2).warnings


@pytest.mark.parametrize(("system", "truth"), [(waits, mean_wait), (lengths, mean_length)])
def test_compare_gains_from_common_numbers(key, system, truth):
    common = vr.compare(key, system(0.7), system(0.69), n=64)
    apart = vr.compare(key, system(0.7), system(0.69), n=64, common=False)
    for est in (common, apart):
        assert_near(est, truth(0.69) - truth(0.7))
        assert est.n == 64 and est.warmup is not None
    assert common.stderr < apart.stderr / 3
    assert common.variance_reduction > 9 and 0.5 < apart.variance_reduction < 2


@pytest.mark.long
def test_compare_checks_the_bias_of_the_difference(key):
    """Each mean is too noisy to show the start of 0.3, which the difference shows plainly."""

    def system(start):
        def step(x, u):
            return 0.99 * x, x + 30 * vr.ppf.normal(u[0]) + start * u[1] / 100

        return vr.LongRun(step, start, steps=1000, warmup=0, dim=2)

    assert vr.estimate(key, system(0.3), n=32).ok
    assert_flagged(vr.compare(key, system(0.0), system(0.3), n=32), "drifts")
    with_statistic = vr.compare(key, system(0.0), system(0.3), n=32, statistic=lambda mean: 2 * mean)
    assert_flagged(with_statistic, "drifts")


def test_compare_takes_unlike_runs_with_controls_and_a_statistic(key):
    def controlled(state, u):
        wait, _ = customer(state["wait"], u, 0.6)
        return {"wait": wait}, vr.Controlled(wait, u[0] + 0 * u[2], 0.5)

    b = vr.LongRun(controlled, lambda key: {"wait": jax.random.uniform(key)}, steps=2000, warmup=100, dim=3)
    est = vr.compare(key, waits(), b, n=64, sampler=vr.Antithetic(), statistic=jnp.log)
    assert_near(est, np.log(mean_wait(0.6) / mean_wait(0.7)))


def test_steps_of_a_key_share_their_draws(key):
    def system(service, extra_draw):
        def step(wait, key):
            unused, serving, arriving = jax.random.split(key, 3)
            noise = 0 * jax.random.normal(unused) if extra_draw else 0
            wait = jnp.maximum(
                0, wait + noise + service * jax.random.exponential(serving) - jax.random.exponential(arriving)
            )
            return wait, wait

        return vr.LongRun(vr.from_key(step, argnum=1), 0.0, steps=4096)

    est = vr.compare(key, system(0.7, False), system(0.69, True), n=32)
    assert_near(est, mean_wait(0.69) - mean_wait(0.7))
    assert est.variance_reduction > 100


@pytest.mark.parametrize("system", [waits, lengths])
def test_select_finds_the_lowest_mean(key, system):
    choice = vr.select(key, [system(s) for s in (0.7, 0.6, 0.62, 1.2)], delta=0.05, max_n=10_000, minimize=True)
    assert choice.ok and choice.best == 1
    assert choice.n == sum(est.n for est in choice.estimates)
    assert_near(choice.estimates[1], (mean_wait if system is waits else mean_length)(0.6))


def test_select_warns_when_the_lead_comes_from_the_start(key):
    def system(start, level):
        return vr.LongRun(lambda x, u: (0.998 * x, level + x + u[0] * (1 + level)), start, steps=500, dim=1)

    for starts in ((1.0, 0.0), (0.0, -1.0)):  # the winner falls, or the loser rises
        choice = vr.select(key, [system(starts[0], 0.0), system(starts[1], 0.1)], delta=0.05, max_n=1000)
        assert_flagged(choice, "still shrinks")


@pytest.mark.parametrize(("system", "truth"), [(waits, mean_wait), (lengths, mean_length)])
def test_estimate_until_meets_its_tolerance(key, system, truth):
    est = vr.estimate_until(key, system(), rtol=0.015, max_n=10_000)
    assert_near(est, truth(0.7))
    low, high = est.interval()
    assert 0.01 * est.mean < (high - low) / 2 <= 0.015 * est.mean
    assert 32 < est.n == est.groups < 10_000
    capped = vr.estimate_until(key, system(), rtol=0.001, max_n=50)
    assert_flagged(capped, "stopped at max_n")
    assert capped.n == 50


def test_estimate_until_lengthens_runs_that_are_biased_and_gives_up_on_those_that_never_settle(key):
    short = waits(0.8, init=150.0, steps=512)
    assert_flagged(vr.estimate(key, short, n=32), "drifts")
    est = vr.estimate_until(key, short, rtol=0.03, max_n=10_000)
    assert_near(est, mean_wait(0.8))
    assert est.warmup > 750  # the start drains at 0.2 a step
    assert_flagged(vr.estimate_until(key, waits(1.2, steps=128), rtol=0.1, max_n=100), "never settles")


@pytest.mark.long
def test_quantiles_and_shortfall_of_the_wait(key):
    q = np.array([0.1, 0.5, 0.99])
    est = vr.quantile(key, waits(init=50.0), q, n=64)
    assert_near(est, wait_quantile(0.7, q))
    assert est.mean[0] == 0 and est.n == 64 and est.warmup > 150 and est.stderr[2] < 0.4
    assert_near(vr.shortfall(key, waits(init=50.0), 0.9, n=64), wait_quantile(0.7, 0.9) + 0.7 / 0.3)
    assert_flagged(vr.quantile(key, waits(1.1, init=50.0), q, n=64), "drifts")


def test_a_quantile_in_continuous_time_is_of_the_time_spent(key):
    """P[length ≥ n] = 0.7ⁿ. Counted by events, the empty queue would have 0.15 of them, and not 0.3 of the time."""
    est = vr.quantile(key, lengths(), [0.25, 0.9], n=64)
    assert est.ok and est.mean.tolist() == [0, 6]
    assert_near(vr.shortfall(key, lengths(), 0.9, n=64), 6 + 0.7**7 / 0.3 / 0.1)


@pytest.mark.long
def test_a_quantile_runs_under_jit(key):
    assert_near(jax.jit(lambda service: vr.quantile(key, waits(service), 0.9, n=16))(0.7), wait_quantile(0.7, 0.9))


def slope_of(truth, service):
    return (truth(service + 1e-4) - truth(service - 1e-4)) / 2e-4


@pytest.mark.long
@pytest.mark.parametrize("call", [vr.shortfall, pytest.param(vr.quantile, marks=pytest.mark.slow)])
def test_quantiles_and_shortfall_have_their_derivatives(key, call):
    def truth(service):
        return wait_quantile(service, 0.8) + (service / (1 - service) if call is vr.shortfall else 0)

    run = vr.LongRun(customer, 0.0, steps=4096, dim=2)
    _, slope = jax.jvp(lambda service: call(key, run, 0.8, n=128, args=(service,)).mean, (0.7,), (1.0,))
    assert slope == pytest.approx(slope_of(truth, 0.7), rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize(("system", "truth"), [(waits, mean_wait), (lengths, mean_length)])
def test_a_difference_has_the_derivatives_of_both_runs(key, system, truth):
    """In continuous time they are boundary terms, since the length of the queue has no pathwise derivative."""
    slopes = jax.grad(lambda s: vr.compare(key, system(s[0]), system(s[1]), n=256).mean)(jnp.array([0.5, 0.6]))
    np.testing.assert_allclose(slopes, [-slope_of(truth, 0.5), slope_of(truth, 0.6)], rtol=0.1)


def rewarded(n, u):
    return n, vr.Event(1.0, reward=u[0])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda key: vr.LongRun(customer, 0.0), "either `steps`"),
        (lambda key: vr.LongRun(customer, 0.0, steps=9, horizon=9), "either `steps`"),
        (lambda key: waits(warmup=5000), "leaves nothing"),
        (lambda key: lengths(warmup=5000), "leaves nothing"),
        (lambda key: lengths(horizon=[1, 2]), "one time"),
        (lambda key: vr.estimate(key, waits(), n=4, dim=3), "own `dim` is 2"),
        (lambda key: vr.estimate(key, waits(), n=4, sampler=vr.Sobol()), "no sense for a long run"),
        (lambda key: vr.estimate(key, dataclasses.replace(waits(), step=event, init=0), n=4), "Give `horizon`"),
        (lambda key: vr.estimate(key, dataclasses.replace(lengths(), step=customer), n=4), "Event"),
        (lambda key: vr.compare(key, waits(), lambda u: u[0], n=4), "some are not"),
        (lambda key: vr.compare(key, waits(), lengths(), n=4), "same kind"),
        (
            lambda key: vr.compare(key, waits(), dataclasses.replace(waits(), step=lambda x, u: (x, u)), n=4),
            "one structure",
        ),
        (lambda key: vr.quantile(key, vr.LongRun(rewarded, 0, horizon=9, dim=1), 0.5, n=4), "`reward`"),
        (lambda key: vr.estimate_until(key, waits(), rtol=0.1, max_n=1), "at least 2"),
        (lambda key: jax.jit(lambda key: vr.estimate_until(key, waits(), rtol=0.1, max_n=99))(key), "outside"),
        (lambda key: vr.gradient(key, waits(), n=4, args=(0.7,)), "does not take"),
        (lambda key: vr.estimate(key, customer, n=4), r"jaxvr.LongRun\(step"),
        (lambda key: vr.quantile(key, vr.models.Queue(), 0.5, n=4), r"jaxvr.LongRun\(step"),
        (lambda key: vr.compare(key, customer, customer, n=4, dim=2), r"jaxvr.LongRun\(step"),
        (lambda key: vr.estimate(key, vr.from_key(customer, argnum=1), n=4), r"jaxvr.LongRun\(step"),
        (lambda key: vr.decompose(key, waits(), waits(), n=4), "does not take"),
        (lambda key: vr.replicate(key, waits(), 0.0, steps=9, replications=2), "does not take"),
    ],
)
def test_mistakes_are_named(key, call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(key)
