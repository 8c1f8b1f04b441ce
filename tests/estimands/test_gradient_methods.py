"""The methods of ``gradient``, its check of itself, and the arguments that it shares with ``estimate``."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxvr as vr
from tests.sources.test_checkpoints import Steps, assert_same
from tests.support import assert_covers, assert_flagged, assert_near

normal = vr.ppf.normal


def exceeds(u, level):
    return normal(u[0]) > level


def lognormal(u, scale):
    return jnp.exp(scale * normal(u[0]))


def with_wrong_rule(factor):
    sine = jax.custom_jvp(jnp.sin)
    sine.defjvps(lambda tangent, _, x: factor * jnp.cos(x) * tangent)
    return sine


def test_the_pathwise_derivative_leaves_discontinuities_out(key):
    result = vr.gradient(key, lambda u, t: exceeds(u, t) + t * u[0], dim=1, n=4096, args=(0.3,), method="pathwise")
    assert_near(result, 0.5)


@pytest.mark.long
def test_differences_suit_each_parameters_units(key):
    def model(u, x):
        return {"tail": exceeds(u, 1e4 * x["tiny"] + x["zero"]), "sum": (x["large"] * u[0] / 1e3) ** 2}

    x = {"tiny": 5e-5, "zero": 0.0, "large": np.array([1e3, -3e3])}
    result = vr.gradient(key, model, dim=1, n=2**17, args=(x,), method="differences")
    assert result.ok and result.n == 2**17
    for output, name, truth in [
        ("tail", "tiny", -1e4 * norm.pdf(0.5)),
        ("tail", "zero", -norm.pdf(0.5)),
        ("sum", "large", np.diag(2 * x["large"] / 3e6)),
    ]:
        stderr = result.stderr[output][name]
        assert np.all(abs(result.mean[output][name] - truth) <= 4 * stderr)
        assert np.all(stderr < 0.03 * np.max(abs(truth)))


@pytest.mark.long
def test_intervals_from_a_chosen_step_cover_under_jit(key):
    def run(key):
        return vr.gradient(key, exceeds, dim=1, n=2**14, args=(1.5,), method="differences")

    results = jax.jit(jax.vmap(run))(jax.random.split(key, 300))
    low, high = results.interval()
    covered = ((low < -norm.pdf(1.5)) & (-norm.pdf(1.5) < high)).mean()
    assert results.ok.all()
    assert_covers(min(covered, 0.95), 300)  # Counting the bias makes the intervals conservative.


def test_the_bias_of_a_step_is_counted_and_does_not_fall_with_merging(key, tmp_path):
    def run(key, step=0.1):
        return vr.gradient(key, lambda u, t: t**3 + u[0], dim=1, n=256, args=(1.0,), method="differences", step=step)

    first, second = map(run, jax.random.split(key))
    assert first.mean == pytest.approx(3 + 0.1**2, rel=1e-5)
    vr.save(tmp_path / "first.json", first)
    for result in (first, vr.merge(vr.load(tmp_path / "first.json"), second)):
        assert result.ok and 0.1**2 < result.stderr < 2 * 0.1**2
    assert_flagged(run(key, step=2.0), "smaller `step`")


def test_a_step_that_rounding_swallows_widens_the_interval(key):
    model = lambda u, t: (1 + u[0]) + t  # noqa: E731
    result = vr.gradient(key, model, dim=1, n=256, args=(1e-9,), method="differences")
    assert abs(result.mean - 1) < 2 * result.stderr


@pytest.mark.parametrize(
    "options, words",
    [
        ({"method": "score"}, "`method` must be"),
        ({"step": 0.1}, 'method="differences"'),
        ({"method": "differences", "step": -1.0}, "positive"),
        ({"method": "differences", "step": np.ones(3)}, "has shape"),
        ({"method": "differences", "step": 1e-12}, "too small"),
    ],
)
def test_bad_methods_and_steps(key, options, words):
    with pytest.raises(ValueError, match=words):
        vr.gradient(key, lognormal, dim=1, n=10, args=(0.5,), **options)


def test_a_wild_derivative_names_differences(key):
    result = vr.gradient(key, lambda u, t: jnp.sqrt(jnp.maximum(u[0] - t, 0)), dim=1, n=1000, args=(0.5,))
    assert_flagged(result, 'method="differences"')


def test_a_value_that_is_not_finite_is_flagged(key):
    assert_flagged(vr.gradient(key, lambda u, t: jnp.log(t + u[0]), dim=1, n=1000, args=(-0.01,)), "NaN")


def test_the_check_finds_a_wrong_rule_under_jit_and_survives_merging(key):
    @jax.jit
    def run(key, factor):
        def model(u, x):
            sine = with_wrong_rule(1.2)
            return jnp.stack([u[0] * x[0], factor * sine(x[1] * u[0]) + (1 - factor) * jnp.sin(x[1] * u[0])])

        return vr.gradient(key, model, dim=1, n=2**16, args=(jnp.array([2.0, 0.7]),))

    assert run(key, 0.0).ok
    assert_flagged(vr.merge([run(each, 1.0) for each in jax.random.split(key)]), "disagrees with differences")


@pytest.mark.long
def test_the_check_finds_a_discontinuity_that_a_rule_hides(key):
    def model(u, t):
        # The sign is read from the bits, where no comparison shows it.
        bits = jax.custom_jvp(lambda x: (jax.lax.bitcast_convert_type(x, np.int32) >> 31) * 1.0)
        bits.defjvps(lambda tangent, *_: 0 * tangent)
        return bits(u[0] - t) + t * u[1]

    assert_flagged(vr.gradient(key, model, dim=2, n=2**17, args=(0.5,)), "disagrees with differences")


@pytest.mark.long
@pytest.mark.parametrize(
    "model, at",
    [
        (lambda u, t: exceeds(u, t) + t * u[1], 2.5),
        (lambda u, t: (u[0] < t) + t * u[1], 0.995),
        (lambda u, t: (u[0] < t) + t * u[1], 1e-5),
        (lambda u, t: jnp.sin(300 * t + u[0]), 1.0),
        (lambda u, t: jnp.exp(-((t - 1000 - u[0]) ** 2)), 1000.0),
        (lognormal, 1.0),
    ],
)
def test_the_check_seldom_raises_a_false_alarm(key, model, at):
    results = [vr.gradient(each, model, dim=2, n=4096, args=(at,)) for each in jax.random.split(key, 300)]
    assert not any("disagrees with differences" in warning for result in results for warning in result.warnings)


def test_a_users_own_estimator_is_not_checked(key):
    result = vr.gradient(key, lambda u, t: t * jax.lax.stop_gradient(t) * u[0], dim=1, n=2**14, args=(1.0,))
    assert_near(result, 0.5)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "differences"])
def test_the_derivative_of_a_statistic(key, method):
    """The variance of s·U is s²/12."""

    def run(key):
        return vr.gradient(
            key,
            lambda u, s: (s * u[0], (s * u[0]) ** 2),
            dim=1,
            n=2**14,
            args=(3.0,),
            statistic=lambda means: means[1] - means[0] ** 2,
            method=method,
        )

    first, second = map(run, jax.random.split(key))
    merged = vr.merge(first, second)
    assert_near(first, 0.5)
    assert_near(merged, 0.5)
    assert merged.stderr < 0.8 * first.stderr


def test_a_fixed_alpha_and_a_progress_bar(key, capsys):
    def model(u, s):
        return vr.Controlled(s * u[0], u[0], 0.5)

    fitted = vr.gradient(key, model, dim=1, n=1000, args=(2.0,), progress=True)
    assert "evaluations" in capsys.readouterr().err
    fixed = vr.gradient(key, model, dim=1, n=1000, args=(2.0,), alpha=fitted.alpha / 2)
    assert fitted.mean == pytest.approx(0.5, abs=1e-6)
    assert fixed.variance_reduction == pytest.approx(4, rel=1e-3)


def test_merged_gradients_keep_the_error_of_their_roots(key, tmp_path):
    first, second = (vr.gradient(each, exceeds, dim=1, n=200, args=(0.3,)) for each in jax.random.split(key))
    vr.save(tmp_path / "first.json", first)
    for merged in (vr.merge(first, second), vr.merge(vr.load(tmp_path / "first.json"), second)):
        assert_near(merged, -norm.pdf(0.3))


@pytest.mark.long
def test_a_module_is_differentiated_in_its_float_arrays(key):
    network = eqx.nn.MLP(1, "scalar", 3, 1, activation=jnp.tanh, key=key)
    result = vr.gradient(key, lambda u, network: network(u), dim=1, n=512, args=(network,))
    points = vr.uniforms(key, dim=1, n=512)[:, 0]
    expected = eqx.filter_grad(lambda network: jax.vmap(network)(points).mean())(network)
    assert result.mean.activation is None
    assert eqx.tree_equal(result.mean, expected, atol=1e-5)


@pytest.mark.long
def test_a_gradient_can_be_differentiated_through_a_kink_and_warns_through_a_discontinuity(key):
    def slope(model, level):
        return vr.gradient(key, model, dim=1, n=2**10, args=(level,)).mean

    assert jax.grad(slope, 1)(lambda u, t: jnp.maximum(u[0] - t, 0), 0.5) == pytest.approx(1, abs=0.05)
    with pytest.warns(UserWarning, match="second derivative"):
        jax.grad(slope, 1)(exceeds, 0.5)


def test_an_interrupted_gradient_carries_on_from_its_checkpoint(key, tmp_path, monkeypatch):
    def run(**options):
        return vr.gradient(key, lognormal, dim=1, n=20_000, args=(0.5,), method="differences", **options)

    steps = Steps(monkeypatch)
    steps.limit = 2
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "broken")
    assert_same(run(checkpoint=tmp_path / "broken"), run())


def test_the_error_of_an_estimated_control_mean_is_counted(key):
    other, key = jax.random.split(key)
    mean = vr.estimate(other, lambda u: u[0], dim=1, n=100)
    result = vr.gradient(key, lambda u, s: vr.Controlled(s * u[0], u[0], mean), dim=1, n=4096, args=(2.0,))
    assert_near(result, 0.5)
    assert result.stderr == pytest.approx(float(mean.stderr), rel=0.01)


@pytest.mark.long
def test_differences_of_a_callback_count_every_evaluation(key):
    calls = []

    def on_host(u, t):
        calls.append(t)
        return np.float32(t * t * u[0])

    def model(u, t):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), u.dtype), u, t, vmap_method="sequential")

    result = vr.gradient(key, model, dim=1, n=64, args=(1.0,), method="differences")
    assert_near(result, 1.0)
    assert result.n == len(calls)
