import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_covers, assert_flagged, assert_near, disc_with_t, hit


@pytest.mark.parametrize(("sampler", "atol"), [(vr.Independent(), 3e-3), (vr.Sobol(), 8e-4)], ids=["crude", "Sobol"])
@pytest.mark.long
def test_it_meets_the_tolerance_and_still_covers_inside_jit(key, sampler, atol):
    def run(key):
        return vr.estimate_until(key, disc_with_t, dim=2, max_n=1e9, atol=atol, sampler=sampler)

    results = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, 1000))
    low, high = results.interval()
    assert results.ok.all()
    assert (high - low <= 2.001 * atol).all()
    assert np.median(high - low) > atol  # it did not run far past the goal
    assert_covers(np.mean((low <= np.pi / 4) & (np.pi / 4 <= high)), 1000)


def test_a_rare_event_is_waited_for_and_the_cap_is_reported(key, backend):
    def run(p, **tolerance):
        return vr.estimate_until(key, lambda u, p: u[0] < p, dim=1, max_n=5e6 + 1, args=(p,), **tolerance)

    loose = run(2e-5, atol=0.01)
    assert_near(loose, 2e-5)
    assert 30 <= round(float(loose.mean) * loose.n) <= 45
    never = run(0.0, atol=0.01)
    assert_flagged(never, "No variation")
    assert never.n == 5_000_001
    assert_flagged(run(0.3, rtol=1e-5), "max_n")
    relative = run(0.3, rtol=0.01)
    assert relative.n == pytest.approx((1.96 / 0.01) ** 2 * 0.7 / 0.3, rel=0.15)
    same = vr.estimate(key, lambda u: u[0] < 0.3, dim=1, n=relative.n)
    assert relative.mean == pytest.approx(float(same.mean), rel=1e-6)


def test_each_member_of_a_batch_stops_on_its_own(key):
    results = jax.vmap(lambda atol: vr.estimate_until(key, hit, dim=2, max_n=1e12, atol=atol))(jnp.array([1e-2, 1e-3]))
    np.testing.assert_allclose(results.n, (1.96 / np.array([1e-2, 1e-3])) ** 2 * 0.168548, rtol=0.3)


def test_an_exact_answer_and_nan_both_stop_at_once_with_a_bar(key, backend):
    def run(floor):
        model = lambda u, floor: u[0] + 0 * jnp.log(u[0] - floor)  # noqa: E731
        return vr.estimate_until(
            key, model, dim=1, max_n=1e9, atol=1e-5, sampler=vr.Antithetic(), args=(floor,), progress=True
        )

    exact, broken = run(0.0), run(0.5)
    assert (exact.mean, exact.ok) == (0.5, True)
    assert_flagged(broken, "NaN")
    assert max(exact.n, broken.n) < 10_000


@pytest.mark.parametrize(
    ("options", "words"), [({}, "`atol`, `rtol`"), ({"atol": 0}, "positive"), ({"rtol": 0.1, "level": 95}, "0.95")]
)
def test_mistakes_are_named(key, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vr.estimate_until(key, hit, dim=2, max_n=100, **options)
