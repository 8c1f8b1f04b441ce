"""Recognising the discrete draws of a model whose laws are known, and giving each a marker with its parameters.

A draw is recognised by what it computes, from uniforms that the model uses for nothing else:

- Bernoulli: a uniform or its logarithm, shifted and scaled in any way, is compared with anything.
- Categorical: the argmax of Gumbel variates plus logits.
- A table: ``searchsorted`` of such a uniform, as in ``jax.random.choice`` with probabilities and ``ppf.table``.
- Poisson and binomial: our own quantile functions, which say so in a hint.
"""

import contextlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import hints, jaxprs, origins, primitives
from jaxvr.jaxpr.hints import Hint
from jaxvr.jaxpr.interpreter import GuidedEvaluator, Solution, rule
from jaxvr.jaxpr.jaxprs import Atom, Operand
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.transforms import reuse
from jaxvr.transforms.discontinuities.detection.markers import Label, MarkerKind, mark
from jaxvr.transforms.discontinuities.draws.estimators import FEW_DRAWS
from jaxvr.transforms.discontinuities.draws.laws import (
    BernoulliLaw,
    BinomialLaw,
    CategoricalLaw,
    DiscreteLaw,
    PoissonLaw,
    TableLaw,
)
from jaxvr.transforms.reuse import Base, Form, Provenance, ReuseAnalysis

_COMPARISONS = ("lt", "le", "gt", "ge")
_LARGEST_TABLE = 1024  # A table's law costs a step for each entry, where the search for a root bisects it.
_COUNT_LAWS: dict[Hint | None, DiscreteLaw] = {Hint.POISSON: PoissonLaw(), Hint.BINOMIAL: BinomialLaw()}


def mark_draws(model: ClosedJaxpr) -> tuple[ClosedJaxpr, list[DiscreteLaw]]:
    """Return the same model with a ``DRAW`` marker on each draw, and their laws in the order of their numbers.

    The model's last input is its uniforms. Nothing else about it changes, so that it can still be marked as a whole.
    """
    analysis = ReuseAnalysis(model)
    if not _has_candidate(analysis, analysis.solution):
        return model, []
    recognizer = _Recognizer(analysis)
    return recognizer.trace(model), recognizer.laws


def _has_candidate(analysis: ReuseAnalysis, solution: Solution[Provenance]) -> bool:
    """Whether a jaxpr may hold a draw. One that does not is left as it is."""
    for eqn in solution.jaxpr.eqns:
        is_choice = primitives.name_of(eqn) in (*_COMPARISONS, "argmax", "argmin") or reuse.is_searchsorted(eqn)
        if is_choice and any(map(analysis.is_used_once, solution.operands(eqn))):
            return True
        if hints.read(eqn)[0] in _COUNT_LAWS or _has_candidate_inside(analysis, solution, eqn):
            return True
    return False


def _has_candidate_inside(analysis: ReuseAnalysis, solution: Solution[Provenance], eqn: JaxprEqn) -> bool:
    with contextlib.suppress(KeyError):  # The analysis has not entered this equation.
        return any(_has_candidate(analysis, solution.inside(eqn, inner)) for inner in jaxprs.inner_jaxprs(eqn))
    return False


class _Recognizer(GuidedEvaluator[None, Provenance]):
    def __init__(self, analysis: ReuseAnalysis):
        super().__init__(analysis.solution, None)
        self.analysis = analysis
        self.laws: list[DiscreteLaw] = []
        self._numbers: dict[tuple[JaxprEqn, ...], int] = {}
        self._traced_forms: dict[int, tuple[Operand, Form]] = {}  # By the identity of the value, which is kept alive.
        self._hint_operands: list[tuple[Operand, Provenance]] = []

    def enters(self, eqn: JaxprEqn) -> bool:
        return _has_candidate_inside(self.analysis, self.solution, eqn)

    def call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Keep the call, since its traceback tells whose the equations inside are."""
        with source_info_util.user_context(eqn.source_info.traceback):
            return jax.jit(lambda *arguments: self.run_inside(eqn, jaxprs.callee(eqn), arguments))(*operands)

    @rule("jit")
    def look_up(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        if not reuse.is_searchsorted(eqn):
            return None
        (level,) = jaxprs.bind(eqn, operands)
        edges, variate = operands
        form = self._form_of(eqn.invars[1], variate)
        is_plain = jnp.ndim(edges) == 1 and 0 < len(edges) <= _LARGEST_TABLE and jnp.shape(variate) == level.shape
        # A few lookups are left to the search, which also follows an outcome so rare that its two edges are equal.
        is_repeated = level.size > FEW_DRAWS or any(primitives.is_control_flow(outer.eqn) for outer in self.enclosing)
        if form is None or form.base is not Base.UNIFORM or not is_plain or not is_repeated:
            return [level]
        by_edge = Form(form.base, jnp.expand_dims(form.offset, -1), jnp.expand_dims(form.scale, -1))
        below, above = (jnp.clip(x, 0, 1) for x in _chances(by_edge, jnp.asarray(edges, float_dtype())))
        probabilities = jnp.concatenate([below[..., :1], jnp.diff(below), above[..., -1:]], -1)
        return self._mark(eqn, TableLaw(), level, [jnp.broadcast_to(probabilities, (*level.shape, len(edges) + 1))])

    def _form_of(self, atom: Atom, value: Operand) -> Form | None:
        """Return the law of a value whose entries are independent variates that decide nothing else."""
        provenance = self.solution[atom]
        if not self.analysis.is_used_once(provenance):
            return None
        if provenance.form is not None:
            return provenance.form
        return self._traced_forms[id(value)][1] if id(value) in self._traced_forms else None

    def _mark(self, eqn: JaxprEqn, law: DiscreteLaw, level: Array, parameters: Sequence[Array]) -> list[Array]:
        # JAX may trace a loop's body twice, and the draw must keep its number.
        number = self._numbers.setdefault((eqn, *(outer.eqn for outer in self.enclosing)), len(self.laws))
        if number == len(self.laws):
            self.laws.append(law)
        label = Label(MarkerKind.DRAW, origins.user_traceback(eqn, self.enclosing), number)
        return [mark(label, level, *parameters)]

    @rule(*reuse.AFFINE)
    def affine(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Follow a law through a shift or a scale that is not known while tracing."""
        (result,) = jaxprs.bind(eqn, operands)
        (provenance,) = self.solution.results(eqn)
        position = reuse.affine_operand(eqn, self.solution.operands(eqn))
        if provenance.numbers is not None and provenance.form is None and position is not None:
            form = self._form_of(eqn.invars[position], operands[position])
            if form is not None:
                other = operands[-1 - position]
                self._traced_forms[id(result)] = result, form.after(primitives.name_of(eqn), position, other)
        return [result]

    @rule(*_COMPARISONS)
    def compare(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        (level,) = jaxprs.bind(eqn, operands)
        for position, (atom, variate) in enumerate(zip(eqn.invars, operands, strict=True)):
            form = self._form_of(atom, variate)
            if form is not None and form.base is not Base.LOG_LOG and jnp.shape(variate) == level.shape:
                below, above = _chances(form, jnp.asarray(operands[1 - position], float_dtype()))
                holds_below = (primitives.name_of(eqn) in ("lt", "le")) == (position == 0)
                chances = (below, above) if holds_below else (above, below)
                return self._mark(eqn, BernoulliLaw(), level, [jnp.broadcast_to(x, level.shape) for x in chances])
        return [level]

    @rule("argmax", "argmin")
    def choose(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        (level,) = jaxprs.bind(eqn, operands)
        (axis,) = eqn.params["axes"]
        form = self._form_of(eqn.invars[0], operands[0])
        sign = 1 if primitives.name_of(eqn) == "argmax" else -1
        if form is None or form.base is not Base.LOG_LOG or not isinstance(form.scale, float) or sign * form.scale >= 0:
            return [level]
        logits = jnp.broadcast_to(-form.offset / form.scale, jnp.shape(operands[0])).astype(float_dtype())
        return self._mark(eqn, CategoricalLaw(), level, [jnp.moveaxis(logits, axis, -1)])

    @rule("name")
    def hint(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        (level,) = jaxprs.bind(eqn, operands)
        hint, count = hints.read(eqn)
        if hint is Hint.OPERAND:
            self._hint_operands.append((operands[0], self.solution[eqn.invars[0]]))
            return [level]
        declared = self._hint_operands
        self._hint_operands = []
        if hint not in _COUNT_LAWS or len(declared) != count:
            return [level]
        u, provenance = declared[0]
        parameters = [value for value, _ in declared[1:]]
        is_fresh = provenance.consumed is not None and self.analysis.is_used_once(provenance.consumed)
        # After ``vmap`` the axes of a parameter with another shape may no longer line up with those of the count.
        lines_up = jnp.shape(u) == level.shape and all(jnp.shape(x) in ((), level.shape) for x in parameters)
        if not (is_fresh and lines_up):
            return [level]
        return self._mark(eqn, _COUNT_LAWS[hint], level, [jnp.broadcast_to(x, level.shape) for x in parameters])


def _chances(form: Form, threshold: Array) -> tuple[Array, Array]:
    """Return the probabilities that a variate lies below and above a threshold, as ``BernoulliLaw`` takes them."""
    scale = jnp.asarray(form.scale, float_dtype())
    if form.base is Base.UNIFORM:
        # Each is measured from its own end of the range, so that a tiny one keeps its digits.
        from_zero = safe_divide(threshold - form.offset, scale)
        from_one = safe_divide(form.offset + form.scale - threshold, scale)
    else:
        logarithm = jnp.minimum(safe_divide(threshold - form.offset, scale), 1)
        from_zero = jnp.exp(logarithm)
        from_one = -jnp.expm1(logarithm)
    is_rising = scale > 0
    return jnp.where(is_rising, from_zero, from_one), jnp.where(is_rising, from_one, from_zero)
