"""``tune``: choosing the parameters of an unbiased family by gradient descent on its variance."""

import dataclasses

import jax
import optax
from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.adaptive.reporting import format_report
from jaxvr.adaptive.tuning import descent, verification
from jaxvr.adaptive.tuning.descent import DescentInputs, DescentPlan, DescentResult
from jaxvr.adaptive.tuning.objective import FamilyMember
from jaxvr.adaptive.tuning.parameters import ParameterStructure, split_parameters
from jaxvr.adaptive.tuning.shifted_normal import hold_samples_fixed
from jaxvr.arrays import library_settings
from jaxvr.lanes.interrupts import interruptibly
from jaxvr.lanes.settings import Settings
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.execution.progress import progress_bar
from jaxvr.sources.independent.source import IndependentPoints
from jaxvr.sources.recorders import has_callback
from jaxvr.stats.diagnostics import Diagnostics, explain, none_raised
from jaxvr.tracing.programs import Traced, trace, uniforms_spec
from jaxvr.types import Arguments, Model, NDArray, PyTree

_MIN_CHECK_POINTS = 2**14
_SAMPLE_POINTS = 256  # on which the default optimiser measures each step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    """The result of ``tune``. It is an immutable pytree, so it passes through ``jit`` and ``vmap``.

    Attributes:
        params: the tuned parameters, with the structure that they were given in.
        history: n × the estimator's variance before each step, with shape (steps,).
        ok: a boolean array. It is false if tuning diverged, or if the family's mean moved with its parameters.
        warnings: why ``ok`` is false, in plain sentences. Read them outside ``jit``.

    Example:
        >>> import jax, jaxvr as vr
        >>> family = lambda u, alpha: u[0] ** 2 + alpha * (u[0] - 0.5)
        >>> tuned = vr.tune(jax.random.key(0), family, 0.0, dim=1, n=1024, steps=50)
        >>> bool(tuned.ok), bool(tuned.history[-1] < tuned.history[0] / 10)
        (True, True)
    """

    params: PyTree
    history: Array
    ok: NDArray
    _diagnostics: Diagnostics

    @property
    def warnings(self) -> list[str]:
        return explain(self._diagnostics, self.ok)

    def __repr__(self) -> str:
        if not isinstance(self.ok, jax.Array) or checks.is_traced(self) or self.ok.ndim:
            return f"Tuning(params={self.params})"
        summary = f"Variance {self.history[0]:.4g} to {self.history[-1]:.4g} in {len(self.history)} steps"
        return format_report([summary], self.warnings)


def tune(
    key: Array,
    family: Model,
    params: PyTree,
    *,
    n: float,
    steps: int,
    dim: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    sampler: Sampler = CRUDE,
    args: Arguments = (),
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Tuning:
    """Find the ``params`` that minimise Var[family(u, params, *args)], by stochastic gradient descent.

    The family's mean must not depend on ``params``, which a last run on fresh points checks. With several outputs, the
    sum of their variances is minimised. If the parameters change the sampling distribution, the family should return a
    ``Weighted``. Only its likelihood ratio w is then differentiated, as ∇E[f²w²] = E[f²w²·∇log w] at fixed samples,
    which is right even if f is discontinuous.

    Args:
        key: a JAX random key.
        family: maps (u, params, *args) to a value, a ``Controlled`` or a ``Weighted``.
        params: the starting parameters, as any pytree. Its numbers are tuned as floats, and other leaves are kept.
        n: the fresh points in each step. With more than a few thousand, the gradient takes a second pass over them.
        steps: the number of steps.
        dim: may be left out when the family has a ``dim`` attribute.
        optimizer: any from Optax. It sees the gradient of n × the variance. The default needs no learning rate.
        sampler: the sampler under which the variance is to be least.
        args: further arguments of the family.
        mesh: devices to split each step's work over.
        progress: whether to show a bar with the latest variance.

    Returns:
        A ``Tuning``. Call ``estimate`` on the family with a new key and ``args=(result.params, *args)``.

    Example:
        >>> import jax, jaxvr as vr
        >>> family = lambda u, alpha: u[0] ** 2 + alpha * (u[0] - 0.5)
        >>> tuned = vr.tune(jax.random.key(0), family, 0.0, dim=1, n=1024, steps=50)
        >>> round(float(tuned.params), 1)  # the best coefficient is −1
        -1.0

    References:
        Kim and Henderson (2007), Adaptive control variates for finite-horizon simulation. Mathematics of Operations
        Research 32(3).
    """
    key = checks.key_words(key)
    family = checks.function("family", family)
    n = checks.count("n", n, minimum=2)
    steps = checks.count("steps", steps)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be an Optax optimiser such as optax.adam(0.01), got {optimizer!r}.")
    arrays, structure = split_parameters(params)
    args = checks.arguments(args)
    dim = checks.dimension(dim, family, (structure.fill(arrays), *args))
    start = FamilyMember(_trace_family(family, arrays, structure, args, dim), arrays)

    step_plan, step_operands = IndependentPoints(key, dim, n, sampler, mesh).job(start)
    # A callback's run is otherwise taken in small pieces, and the gradient of such a run needs a second pass.
    step_plan = dataclasses.replace(step_plan, expensive=False)
    if step_plan.groups < step_plan.layout.q + 2:
        raise ValueError(f"n={n} makes {step_plan.groups} group(s), too few for a variance. Raise `n`.")
    check_size = max(n, _MIN_CHECK_POINTS)
    sample_points = _SAMPLE_POINTS
    if has_callback(start.family):
        # These are kept to about a tenth of the descent. The check evaluates the family twice at each point.
        check_size = min(check_size, max(n * steps // 64, 64))
        sample_points = min(sample_points, max(n // 16, 8))
    check_points = IndependentPoints(key, dim, check_size, CRUDE, mesh)
    check_plan, check_operands = check_points.job(verification.BeforeAndAfter(start.family, arrays, arrays))
    plan = DescentPlan(step_plan, check_plan, steps, sample_points)

    with library_settings(), progress_bar(steps * step_plan.evaluations + check_plan.evaluations, progress) as bar:

        def run(settings: Settings, inputs: DescentInputs) -> DescentResult:
            if optimizer is not None:
                inputs = inputs._replace(
                    optimizer=descent.trace_optimizer(optimizer, structure, plan, settings, inputs)
                )
            if bar is None:
                return descent.descend(plan, settings, inputs)
            return descent.descend_with_progress(plan, settings, inputs, bar)

        result = interruptibly(run, DescentInputs(start, step_operands, check_operands))
        return Tuning(
            structure.fill(result.arrays), result.history, none_raised(result.diagnostics), result.diagnostics
        )


def _trace_family(
    family: Model, arrays: list[Array], structure: ParameterStructure, args: Arguments, dim: int
) -> Traced:
    """Trace the family as a function of the tuned arrays and u."""

    def call(family: Model, args: Arguments, arrays: list[Array], u: Array) -> PyTree:
        return family(u, structure.fill(arrays), *args)

    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    return trace(call, family, args, shapes, uniforms_spec(dim), derivatives=True, rewrite=hold_samples_fixed)
