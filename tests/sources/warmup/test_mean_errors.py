import numpy as np
import pytest

import jaxvr as vr
from tests.support import assert_near

RNG = np.random.default_rng(0)
MEAN = vr.summarize(RNG.normal(size=400))  # its error of 0.05 is nearly all that is left
X = RNG.normal(size=(16, 2000))
Y = 1 + 2 * X + RNG.normal(size=X.shape) / 10


def step(state, u):
    z = vr.ppf.normal(u)
    return state, vr.Controlled(1 + 2 * z[0] + z[1] / 10, z[0], MEAN)


CALLS = {
    "rows": lambda key: vr.summarize(Y[0], controls=X[0], means=MEAN),
    "one run": lambda key: vr.steady_state(Y[0], controls=X[0], means=MEAN),
    "few runs": lambda key: vr.steady_state(Y[:4], controls=X[:4], means=MEAN),
    "times": lambda key: vr.steady_state(Y, controls=X, means=MEAN, times=np.arange(2000)),
    "a step": lambda key: vr.replicate(key, step, 0, dim=2, steps=1000, replications=32),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_error_of_an_estimated_mean_is_counted(key, name):
    est = CALLS[name](key)
    assert est.stderr == pytest.approx(2 * MEAN.stderr, rel=0.1)
    assert_near(est, 1)
