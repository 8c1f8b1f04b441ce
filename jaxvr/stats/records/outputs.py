"""What a model may return beside a plain value."""

from typing import NamedTuple

from jaxvr.types import PyTree


class Controlled(NamedTuple):
    """A value with control variates: quantities from the same uniforms whose means are known.

    The estimate is then the average of value + α·(controls − means), which has the value's mean and less variance.

    Attributes:
        value: a scalar, an array, a pytree of them, a ``Weighted`` or an ``Unnormalized``.
        controls: a scalar, an array, or a pytree of them.
        means: the controls' true means, in the same structure, or one number for all. An ``Estimate`` from other
            points may stand for any of them, and its error is then counted.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> model = lambda u: vr.Controlled(jnp.exp(u[0]), u[0], 0.5)
        >>> est = vr.estimate(jax.random.key(0), model, dim=1, n=100_000)
        >>> round(float(est.mean), 2), round(float(est.alpha), 1)
        (1.72, -1.7)

    References:
        Lavenberg and Welch (1981), "A perspective on the use of control variables to increase the efficiency of
        Monte Carlo simulations", Management Science 27.
    """

    value: PyTree
    controls: PyTree
    means: PyTree


class Weighted(NamedTuple):
    """value × exp(log_weight), where the weight is the likelihood ratio of importance sampling.

    It lets ``tune`` differentiate the weight alone, which stays right when the value is discontinuous. For that the
    sampled variable must carry no gradient, unless ``shifted_normal`` drew it.

    Attributes:
        value: a scalar, an array, or a pytree of them.
        log_weight: a scalar, the log of the target's density ÷ the one that was sampled. Its exponential has mean 1.

    Example:
        >>> import jax, jaxvr as vr
        >>> def beyond_four(u):
        ...     z, log_weight = vr.shifted_normal(u, 4.0)
        ...     return vr.Weighted(z[0] > 4, log_weight)
        >>> f"{vr.estimate(jax.random.key(0), beyond_four, dim=1, n=100_000).mean:.0e}"
        '3e-05'

    References:
        Owen (2013), Monte Carlo theory, methods and examples, chapter 9.
    """

    value: PyTree
    log_weight: PyTree


class Unnormalized(NamedTuple):
    """A value whose weight exp(log_weight) is known only up to a constant, as a posterior's is.

    The result's ``mean`` is self-normalised: E[value·weight]/E[weight]. Its ``log_normalizer`` is the ``Estimate`` of
    log E[weight], such as a log marginal likelihood, or minus a free energy. Log weights may be of any size.

    Attributes:
        value: a scalar, an array, or a pytree of them.
        log_weight: a scalar, which may be −∞.

    Example:
        >>> import jax, jaxvr as vr
        >>> def posterior(u):  # a standard normal prior, and a likelihood of exp(x − 1000)
        ...     x = vr.ppf.normal(u[0])
        ...     return vr.Unnormalized(x, x - 1000)
        >>> est = vr.estimate(jax.random.key(0), posterior, dim=1, n=400_000)
        >>> round(float(est.mean), 1), round(float(est.log_normalizer.mean), 1)
        (1.0, -999.5)

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 9.2.
    """

    value: PyTree
    log_weight: PyTree
