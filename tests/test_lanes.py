"""``lanes`` must agree with ``jax.vmap``, in values and in gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvr import lanes, ppf

MATRIX = np.random.default_rng(0).normal(size=(6, 6)).astype(np.float32)
MODELS = {
    "sums": lambda u: jnp.stack([u.sum(), u.prod(), u.max(), u.reshape(2, 3).min(0).mean(), u[:0].sum()]),
    "long sum": lambda u: jnp.outer(u, jnp.arange(97.0)).sum() + jnp.outer(u, u).sum(1),
    "running": lambda u: jnp.cumsum(u) + jax.lax.cummax(u, reverse=True) + jnp.cumprod(u.reshape(2, 3), 1).ravel(),
    "products": lambda u: u @ u + MATRIX @ u + u @ MATRIX + (u.reshape(2, 3) @ MATRIX[:3, :3]).ravel() + MATRIX[0] @ u,
    "batched product": lambda u: jnp.einsum("ij,ij->i", u.reshape(2, 3), MATRIX[:2, :3]) + u.reshape(2, 3) @ u[:3],
    "slices": lambda u: (lambda x: jnp.concatenate([x[::2], x[1:3], x[::-1], x[np.array([4, 0])], MATRIX[0]]))(
        jnp.exp(u)
    ),
    "broadcasts": lambda u: jnp.where(u[:, None] > MATRIX[:1], u[None], 2.0).T.clip(0.2, u[0] + 1),
    "control flow": lambda u: jax.lax.cond(
        u[0] > 0.5, jnp.sin, jnp.sort, jax.lax.scan(lambda c, x: (c * x, c), 1.0, u)[1]
    ),
    "custom rules": lambda u: jax.nn.relu(ppf.normal(u)).at[2].add(jax.checkpoint(jnp.tanh)(u[0])),
    "keys": lambda u: u * jax.random.normal(jax.random.fold_in(jax.random.key(0), (9 * u[0]).astype(int)), (6,)),
    "integers": lambda u: (u > 0.5).sum() + jnp.cumsum(u > 0.3) + jnp.argmax(u) + (u > 0.9).any() + u,
    "constant": lambda u: jnp.ones(2),
}


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_vmap(name):
    model, u = MODELS[name], np.random.default_rng(1).uniform(size=(6, 3, 5)).astype(np.float32)

    def with_gradient(mapped):
        values, back = jax.vjp(mapped, u)
        return values, back(jnp.cos(jnp.arange(values.size)).reshape(values.shape))[0]

    ours = jax.jit(lambda: with_gradient(lambda u: lanes.apply(model, lanes.Value(u, (3, 5)))))()
    theirs = jax.jit(lambda: with_gradient(jax.vmap(jax.vmap(model, -1, -1), -1, -1)))()
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4, atol=1e-4 * abs(theirs[1]).max())


def test_the_shared_normal_of_a_pair_is_exactly_its_own():
    u = ((np.arange(0, 2**23, 37) + 0.5) / 2**23).astype(np.float32).reshape(2, -1)

    def second(u, complement):
        return lanes.apply(lambda v: ppf.normal(v[1]) + v[0], lanes.Value(1 - u, u.shape[1:], complement))

    np.testing.assert_allclose(jax.jit(second)(u, u), jax.jit(second)(u, None), atol=1e-6)
