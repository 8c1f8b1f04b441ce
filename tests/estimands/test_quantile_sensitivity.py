import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr


@pytest.mark.long
def test_a_loss_of_many_small_steps_has_contributions_that_add_up_to_its_quantile(key):
    """A quantile is homogeneous in the exposures (Euler). Those of the window's outcomes add up to its middle."""
    exposures = jnp.asarray(np.random.default_rng(0).uniform(1, 20, 20))

    def at_risk(exposures):
        est = vr.quantile(key, lambda u: exposures @ (u < 0.3), 0.9, dim=20, n=2**14)
        return est.mean, est.stderr

    (value, stderr), slopes = jax.value_and_grad(at_risk, has_aux=True)(exposures)
    assert abs(exposures @ slopes - value) < 2 * stderr
    assert ((slopes > 0.2) & (slopes < 1)).all()  # each is a chance of default, given a high loss
