"""Normals with a shifted mean, as a family of importance samplers for ``tune``."""

import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike

from jaxvr import ppf
from jaxvr.arrays import library_settings
from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.interpreter import Evaluator, rule
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand

_SAMPLE_SHIFT = "jaxvr sample shift"  # marks, in a jaxpr, the shift that is added to the normals


@library_settings()
def shifted_normal(u: ArrayLike, shift: ArrayLike) -> tuple[Array, Array]:
    """Draw normals with mean ``shift``, and give the log likelihood ratio back to mean 0.

    It computes z = Φ⁻¹(u) + shift and log w = Σ shift·(shift/2 − z). Then E[f(z)·w] is the mean of f over standard
    normals, for every shift. Both results have their true derivatives, so the derivative of an estimate is right even
    if the shift follows a parameter. ``tune`` alone holds z fixed, and differentiates the ratio.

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
    z = ppf.normal(u) + checkpoint_name(shift, _SAMPLE_SHIFT)
    return z, jnp.sum(shift * (shift / 2 - z))


def hold_samples_fixed(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    """Rewrite a family so that the normals from ``shifted_normal`` have no derivative in their shift.

    The likelihood ratio is then differentiated at fixed samples, as the gradient of the variance needs. The derivative
    of the mean would be wrong in that form, so only ``tune`` uses it.
    """
    return _SampleHolder(None).trace(jaxpr) if _shifts_samples(jaxpr) else jaxpr


def _is_sample_shift(eqn: JaxprEqn) -> bool:
    return primitives.name_of(eqn) == "name" and eqn.params["name"] == _SAMPLE_SHIFT


def _shifts_samples(jaxpr: AnyJaxpr) -> bool:
    return any(map(_is_sample_shift, jaxprs.all_equations(jaxpr)))


class _SampleHolder(Evaluator[None]):
    def enters(self, eqn: JaxprEqn) -> bool:
        return any(map(_shifts_samples, jaxprs.inner_jaxprs(eqn)))

    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Leave a function with the user's own derivative rule as it is."""
        return jaxprs.bind(eqn, operands)

    @rule("name")
    def stop_gradient(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        return [lax.stop_gradient(operands[0])] if _is_sample_shift(eqn) else None
