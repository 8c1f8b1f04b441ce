"""``gradient`` and ``hessian``: the derivatives of a mean, with an error bar for each entry."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.estimands.derivatives import differences, self_check, steps, unbiased
from jaxvr.estimands.derivatives.estimand import Derivative
from jaxvr.estimands.derivatives.parameters import ParametricModel, trace_parametric
from jaxvr.estimands.derivatives.records import ChainRule, RecordFormat
from jaxvr.estimands.protocol import answer
from jaxvr.files import FilePath
from jaxvr.jaxpr import jaxprs
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.execution.checkpoints import checkpointing
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.recorders import describe, with_repeats_counted
from jaxvr.stats.diagnostics import Diagnostic
from jaxvr.stats.results.result import Estimate
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.tracing.shapes import Shapes
from jaxvr.transforms.discontinuities import pointwise
from jaxvr.transforms.discontinuities.search import roots
from jaxvr.types import Alpha, Arguments, Model, NDArray, PyTree, StatisticFunction

_ROOT_ERROR_IN_TOLERANCES = 8


def gradient(
    key: Array,
    model: Model,
    *,
    n: float,
    args: Arguments,
    argnums: int | Sequence[int] = 0,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    alpha: Alpha = "regression",
    mesh: Mesh | None = None,
    progress: bool = False,
    statistic: StatisticFunction | None = None,
    method: str = "auto",
    step: PyTree = None,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate ∂/∂θ E[model(u, *args)], where θ is ``args[argnums]``.

    Args:
        key: a JAX random key.
        model: ``model(u, *args)``, as for ``estimate``. Its controls serve the derivative too.
        n: the number of points. Each takes several evaluations of the model.
        args: the model's further arguments.
        argnums: which of them to differentiate: one position, or a tuple. Each is a pytree of floats. In a module
            such as Equinox's, the leaves that are not floats are held fixed, and are None in the result.
        dim: the number of uniforms that the model reads, unless it has a ``dim`` of its own.
        sampler: how the points are drawn.
        alpha: how the controls' coefficients are found: ``"regression"``, ``"crossfit"`` or fixed numbers.
        mesh: the devices that share the points.
        progress: whether to show a progress bar.
        statistic: a function of the means, whose derivative is estimated in place of theirs.
        method: ``"auto"`` is unbiased. It adds the boundary terms of discontinuities to the pathwise derivative, and
            checks the sum against differences of the model's values on a small run of its own. ``"pathwise"`` is the
            mean of the program's own derivative, with no check. ``"differences"`` is the mean of
            (f(θ + h) − f(θ − h)) / 2h on common random numbers. It serves any model, and its bias is measured with
            the step 2h and counted in the standard error.
        step: h for ``"differences"``, as one number or shaped like the parameters. By default a pilot run chooses it
            for each parameter, up to a quarter of the parameter's size.
        checkpoint: a file in which to save the progress. The same call carries on from it. Not for use inside ``jit``.

    Returns:
        An ``Estimate`` whose fields are shaped as ``jax.jacobian`` shapes its result. Under ``"auto"``, ``ok`` is
        false if a discontinuity could not be followed, if the check failed, or if the value is not finite.

    Example:
        >>> import jax, jaxvr as vr
        >>> area = lambda u, r: 4.0 * (u[0] ** 2 + u[1] ** 2 <= r**2)
        >>> round(float(vr.gradient(jax.random.key(0), area, dim=2, n=1e6, args=(0.5,)).mean), 1)
        3.1

    References:
        Fu and Hu (1997), "Conditional Monte Carlo: Gradient Estimation and Optimization Applications".
        Glasserman (2004), "Monte Carlo Methods in Financial Engineering", chapter 7.
    """
    parametric, dim = _check_and_trace(model, args, argnums, dim)
    points = IndependentPoints(checks.key_words(key), dim, checks.count("n", n), sampler, mesh, progress=progress)
    with checkpointing(checkpoint):
        return _estimate_derivative(1, points, parametric, alpha, statistic, method, step)


def hessian(
    key: Array,
    model: Model,
    *,
    n: float,
    args: Arguments,
    argnums: int | Sequence[int] = 0,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    alpha: Alpha = "regression",
    mesh: Mesh | None = None,
    progress: bool = False,
    statistic: StatisticFunction | None = None,
    method: str = "auto",
    step: PyTree = None,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate ∂²/∂θ² E[model(u, *args)], where θ is ``args[argnums]``.

    Args:
        key: a JAX random key.
        model: ``model(u, *args)``, as for ``estimate``.
        n: the number of points. With d parameters, differences evaluate the model 2d² + 1 times at each.
        args: the model's further arguments.
        argnums: which of them to differentiate, as for ``gradient``.
        dim: the number of uniforms that the model reads, unless it has a ``dim`` of its own.
        sampler: how the points are drawn.
        alpha: how the controls' coefficients are found: ``"regression"``, ``"crossfit"`` or fixed numbers.
        mesh: the devices that share the points.
        progress: whether to show a progress bar.
        statistic: a function of the means, whose second derivative is estimated in place of theirs.
        method: ``"auto"`` takes the program's own second derivative, and checks it, if the parameters move no kink and
            no discontinuity. Otherwise it takes differences. ``"pathwise"`` is the program's own in any case, with no
            check. ``"differences"`` is the mean of (f(θ + h) − 2f(θ) + f(θ − h)) / h² and of its mixed counterparts,
            on common random numbers, with the bias counted in the standard error.
        step: h for ``"differences"``, as for ``gradient``.
        checkpoint: a file in which to save the progress. The same call carries on from it. Not for use inside ``jit``.

    Returns:
        An ``Estimate`` whose fields are shaped as ``jax.hessian`` shapes its result.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvr as vr
        >>> excess = lambda u, strike: jnp.maximum(u[0] - strike, 0)  # Its mean is (1 − strike)² / 2.
        >>> round(float(vr.hessian(jax.random.key(0), excess, dim=1, n=1e5, args=(0.5,)).mean), 1)
        1.0

    References:
        Glasserman (2004), "Monte Carlo Methods in Financial Engineering", section 7.1.
    """
    parametric, dim = _check_and_trace(model, args, argnums, dim)
    points = IndependentPoints(checks.key_words(key), dim, checks.count("n", n), sampler, mesh, progress=progress)
    with checkpointing(checkpoint):
        return _estimate_derivative(2, points, parametric, alpha, statistic, method, step)


def _check_and_trace(
    model: Model, args: Arguments, argnums: int | Sequence[int], dim: int | None
) -> tuple[ParametricModel, int]:
    checks.function("model", model)
    args = checks.arguments(args)
    dim = checks.dimension(dim, model, args)
    return trace_parametric(model, args, argnums, dim), dim


@library_settings()
def _estimate_derivative(
    order: int,
    points: IndependentPoints,
    model: ParametricModel,
    alpha: Alpha,
    statistic: StatisticFunction | None,
    method: str,
    step: PyTree,
) -> Estimate:
    if method not in ("auto", "pathwise", "differences"):
        raise ValueError(f'`method` must be "auto", "pathwise" or "differences", got {method!r}.')
    if step is not None and method != "differences":
        raise ValueError('`step` is the step of finite differences. Pass method="differences" too, or leave it out.')
    layout, _ = describe(model, uniforms_spec(points.dim))
    record_format = RecordFormat.of(model, layout, order, for_statistic=statistic is not None)
    chain_rule = None if statistic is None else ChainRule(checks.function("statistic", statistic), record_format)

    def by_differences() -> Estimate:
        sizes, pilot_evaluations = _steps(points, model, order, step)
        readout = differences.measure_differences(points, model, sizes, record_format, alpha, chain_rule)
        return answer(Derivative(chain_rule), with_repeats_counted(readout, model, pilot_evaluations))

    if method == "differences":
        return by_differences()
    terms = pointwise.analyze(Shapes.of(model), model.moving, points.dim)
    if method == "pathwise":
        return answer(Derivative(chain_rule), unbiased.measure_pathwise(points, model, terms, record_format, alpha))
    if order == 2 and (terms.has_terms or terms.has_kinks or terms.obstacles):
        return by_differences()

    readout = unbiased.measure_unbiased(points, model, terms, record_format, alpha)
    disagrees = self_check.disagrees_with_differences(points, model, terms, record_format, readout)
    root_error = _ROOT_ERROR_IN_TOLERANCES * roots.tolerance() if terms.searches_roots else 0.0
    return answer(Derivative(chain_rule, root_error), readout.flag({Diagnostic.DIFFERENCES_DISAGREE: disagrees}))


def _steps(points: IndependentPoints, model: ParametricModel, order: int, step: PyTree) -> tuple[NDArray, int]:
    """Return the step for each parameter, and how many evaluations of the model it took to choose them."""
    if model.precision > np.finfo(np.float32).eps:
        raise TypeError("Finite differences need parameters of 32 bits or more. Convert them to float32.")
    if step is not None:
        return steps.check_steps(step, model), 0
    has_loop = jaxprs.contains_primitive(model.function.program.jaxpr, "while")
    return steps.choose_steps(points, model, order, has_loop)
