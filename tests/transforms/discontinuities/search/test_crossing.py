"""Boundaries that are awkward to find, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxvr as vr
from tests.transforms.discontinuities.support import z

phi = stats.norm.pdf
STAIRS = np.arange(9)


def auction(u, lift):
    """The derivative of ∫ (1.5 − u − t) min(u + t, 1)³ du is 0.3 − 1.3 t³ at t = 0.2."""
    bids = u.at[0].add(lift)
    return (bids[0] == lax.top_k(bids, 2)[0][0]) * (1.5 - bids[0])


def mixture(u, level):
    """A normal with mean 0 or, mostly, −2. It is infinite on both sides of the seam between the two."""
    is_first = u[0] < 0.25
    stretched = jnp.where(is_first, u[0] / 0.25, (u[0] - 0.25) / 0.75)
    return vr.ppf.normal(stretched) - 2.0 * ~is_first > level


CASES = {
    "large units": (lambda u, x: (2e4 * z(u) > 2e4 * x) & (u[1] ** 2 < 0.25), 2, 0.3, -phi(0.3) / 2),
    "ceil stuck at 0": (lambda u, x: jnp.ceil(jnp.maximum(z(u) - x, 0)), 1, 0.3, -phi(0.3 + STAIRS).sum()),
    "far upper tail": (lambda u, x: z(u) > x, 1, 5.0, -phi(5)),
    "seam of a mixture": (mixture, 1, -1.0, -phi(1)),
}
MORE = {
    "small units": (lambda u, x: (1e-6 * z(u) > 1e-6 * x) | (u[1] ** 2 < 0.25), 2, 0.3, -phi(0.3) / 2),
    "cast stuck at -1": (lambda u, x: jnp.maximum(z(u) - x, -1).astype(int), 1, 0.0, -phi(1) - phi(1 + STAIRS).sum()),
    "sign stuck at 0": (lambda u, x: abs(jnp.sign(z(u) - jnp.clip(z(u), -x, x))), 1, 0.3, -2 * phi(0.3)),
    "equal to the top": (auction, 4, 0.2, 0.3 - 1.3 * 0.2**3),
    "a prize far in the tail": (lambda u, x: z(u) * (z(u) > x), 1, 4.6, -4.6 * phi(4.6)),
    "far lower tail": (lambda u, x: z(u) < x, 1, -6.0, phi(6)),
    "tiny chance": (lambda u, x: (vr.ppf.exponential(u[0]) < x) + x * u[0], 1, 1e-9, 1.5),
    "leap by a division": (lambda u, x: 1.0 * (z(u) / abs(z(u)) + z(u) > x) + x, 1, 0.5, 1.0),
    "edge of a domain": (lambda u, x: jnp.isnan(2 * jnp.log(jnp.sqrt(z(u) + x))), 1, 0.3, -phi(0.3)),
    "large offset": (lambda u, x: 1e5 + z(u) + 0.1 * (u[1] > 0.5) > 1e5 + x, 2, 0.0, -(phi(0) + phi(0.1)) / 2),
}


@pytest.mark.long
@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=pytest.mark.long) for name in MORE)])
def test_each_awkward_boundary(key, name):
    model, dim, at, truth = (CASES | MORE)[name]
    result = vr.gradient(key, model, dim=dim, n=2**16, args=(at,))
    assert result.ok and abs(result.mean - truth) <= 4 * result.stderr < abs(truth) / 4, result


@pytest.mark.long
def test_only_the_output_that_is_stopped_goes_without_its_boundary_term(key):
    def model(u, level):
        hit = 1.0 * (z(u) > level)
        return {"plain": hit, "own": lax.stop_gradient(hit) * level + hit}

    slopes = jax.jacfwd(lambda level: vr.estimate(key, model, dim=1, n=2**16, args=(level,)).mean)(0.0)
    assert abs(slopes["plain"] + phi(0)) < 1e-3
    assert abs(slopes["own"] - 0.5) < 4 * 0.5 / 2**8
