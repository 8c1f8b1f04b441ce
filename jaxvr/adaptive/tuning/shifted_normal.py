"""Normals with a shifted mean, as a family of importance samplers for ``tune``."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvr import ppf
from jaxvr.arrays import library_settings


@library_settings()
def shifted_normal(u: ArrayLike, shift: ArrayLike) -> tuple[Array, Array]:
    """Draw normals with mean ``shift``, and give the log likelihood ratio back to mean 0.

    It computes z = Φ⁻¹(u) + shift and log w = Σ shift·(shift/2 − z). Then E[f(z)·w] is the mean of f over standard
    normals, for every shift.

    Args:
        u: uniforms, of any shape.
        shift: the mean of the normals, which is broadcast against ``u``.

    Returns:
        The normals z, and the one number log w, for ``Weighted(f(z), log_weight)``.

    Example:
        >>> import jax, jaxvr as vr
        >>> def tail(u):
        ...     z, log_weight = vr.shifted_normal(u[0], 4.0)
        ...     return vr.Weighted(z > 4, log_weight)
        >>> est = vr.estimate(jax.random.key(0), tail, dim=1, n=2**16)
        >>> f"{est.mean:.0e}"  # the truth is 3.17e-5
        '3e-05'

    References:
        Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 4.6. Springer.
    """
    shift = jnp.asarray(shift)
    z = ppf.normal(u) + lax.stop_gradient(shift)
    return z, jnp.sum(shift * (shift / 2 - z))
