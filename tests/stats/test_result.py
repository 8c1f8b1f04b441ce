import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr.stats.results.formatting import format_to_error


@pytest.fixture(scope="module")
def est():
    return vr.summarize(jnp.array([-1.0, 1.0]))  # mean 0, standard error 1


def test_student_intervals_match_scipy_plain_and_under_jit_and_vmap(est):
    df = np.float32([1, 2, 3, 5, 10, 31, 1e3, 1e6, 2**33])
    levels = np.float32([0.5, 0.9, 0.95, 0.99, 0.9999])[:, None]
    truth = stats.t.isf((1 - np.float64(levels)) / 2, df)

    def upper(df, level):
        return dataclasses.replace(est, df=df).interval(level)[1]

    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.vmap(upper, (0, None)), (None, 0)))(df, levels[:, 0]), truth, rtol=1e-5
    )
    np.testing.assert_allclose([upper(jnp.asarray(d), 0.95) for d in df], truth[2], rtol=1e-5)


def test_an_estimate_is_an_immutable_pytree(est):
    assert jax.jit(lambda e: e)(est).n == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        est.mean = 1
    with pytest.raises(TypeError, match="Use `ok`"):
        jax.jit(lambda e: e.warnings)(est)


@pytest.mark.parametrize("level", [95, 0, 1, -0.5, np.nan])
def test_a_level_outside_0_and_1_is_refused(est, level):
    with pytest.raises(ValueError, match=r"pass 0\.95"):
        est.interval(level)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(3.14159, 0.0012, "3.1416"), (1234.5, 37, "1234"), (2.34567e-9, 1.1e-11, "2.346e-09"), (0.5, 0, "0.5")],
)
def test_digits_match_the_error(value, error, text):
    assert format_to_error(value, error) == text


def test_printing_names_outputs_and_warnings_as_text():
    text = str(vr.summarize({"cost {0}": np.array([1.0, 3.0]), "idle": np.zeros(2)}))
    assert text.splitlines()[0] == "['cost {0}']: 2.0 ± 1.0 (standard error), 95% interval [-10.7, 14.7]"
    assert "No variation was seen in output ['idle']" in text
