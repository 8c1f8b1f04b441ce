"""Two estimators of the boundary terms of discrete draws, and the choice between them.

**The score function** weighs the model's value by the derivative of the log probability of all its draws. One backward
pass serves any number of draws. It has a baseline, which leaves no bias since it comes from other points. Its variance
is that of the value times the number of draws, and it misses an outcome that is too rare to occur.

**A flip** runs the model once more, with one draw changed and all other random numbers in common. This is the
measure-valued derivative of Pflug (1989). It is exact however rare the outcome, and wins where there are few draws or
where each one changes the value little.

The derivative is a sum over draws, and each draw may go to either estimator by anything that is known before it is
made. A draw is flipped if its ``rarity`` is below a threshold, which a pilot run sets.
"""

import dataclasses
import math
from collections.abc import Sequence, Set
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Scan
from jaxvr.jaxpr.interpreter import Evaluator, rule
from jaxvr.jaxpr.jaxprs import Atom, Operand
from jaxvr.jaxpr.primitives import Structure
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.transforms.discontinuities.detection.influence import Dependence
from jaxvr.transforms.discontinuities.detection.inventory import SiteInventory
from jaxvr.transforms.discontinuities.detection.library import Dataflow
from jaxvr.transforms.discontinuities.detection.markers import is_float, label_of, marker_p
from jaxvr.transforms.discontinuities.draws.laws import CategoricalLaw, DiscreteLaw
from jaxvr.types import PyTree, Scalar

S = TypeVar("S")

CHOICES = 2  # The uniforms that a flip takes.
FEW_DRAWS = 8  # Up to so many are always flipped, and need no pilot.
_SMALL_RUN = 1024  # With fewer points than this, a pilot could not tell which estimator is better.
_ENOUGH_OCCURRENCES = 100  # An outcome that is expected less often in the whole run is too rare for the score.
_NEVER_RARE = 0.05
_MOST_REWARDS = 2**16  # The numbers for which a pilot holds a mean and a weight.


class DrawPilot(NamedTuple):
    """What a pilot run has settled.

    Attributes:
        baseline: the mean of each row.
        flip_below: the rarity below which a draw is flipped, or None if none is.
        reward_means: for each of the model's rewards, its mean at each step. See ``_Scorer``.
        reward_weights: the mean derivative of the rows in each reward, with the rows as a first axis.
    """

    baseline: Array
    flip_below: Array | None
    reward_means: list[Array]
    reward_weights: list[Array]


class PilotTerms(NamedTuple):
    """What one point of a pilot gives, or the mean of that. The last three are None in a small run."""

    rows: Array
    rewards: list[Array]
    reward_weights: list[Array]
    squares: Array | None
    draws: Array | None
    flip_squares: Array | None


class SlopeTerm(NamedTuple):
    """It adds ``factor`` times the derivative of ``varying`` to the derivative of each row."""

    factor: Array
    varying: Array


@dataclasses.dataclass(frozen=True, eq=False)
class KnownDraws:
    """The draws of a model that its parameters move.

    Attributes:
        jaxpr: the model with ``DRAW`` markers alone. Its one result is the vector of rows.
        laws: the law of each draw that matters, by its number.
        rows: for each, which rows get its boundary term. It is one flag if they all do.
        may_vanish: the draws whose probabilities vary continuously at random, and so may fall to 0 and stay there.
        count: how many entries they have in all, or None if a while loop decides that.
    """

    jaxpr: ClosedJaxpr
    laws: dict[int, DiscreteLaw]
    rows: dict[int, np.ndarray]
    may_vanish: frozenset[int]
    count: int | None

    @classmethod
    def of(cls, jaxpr: ClosedJaxpr, laws: Sequence[DiscreteLaw], inventory: SiteInventory) -> "KnownDraws":
        markers = {number: marker for marker in inventory.draws if (number := label_of(marker).draw) is not None}
        sites = inventory.draws.values()
        is_bounded = all(site.visits is not None for site in sites)
        return cls(
            jaxpr,
            {number: laws[number] for number in markers},
            {number: inventory.rows[marker] for number, marker in markers.items()},
            frozenset(
                number
                for number, marker in markers.items()
                if inventory.draws[marker].dependence & Dependence.VARYING
                and not isinstance(laws[number], CategoricalLaw)
            ),
            sum(site.size * (site.visits or 0) for site in sites) if is_bounded else None,
        )

    @property
    def needs_pilot(self) -> bool:
        return self.count is None or self.count > FEW_DRAWS

    def slope_terms(self, inputs: Sequence[Operand], choices: Array, baseline: Array) -> tuple[Array, list[SlopeTerm]]:
        """Return the rows, and terms whose sum estimates the boundary terms without stopping any gradient.

        Such an estimate can be differentiated again. It scores the draws, except those that ``may_vanish``: the score
        of an outcome is unbounded where its probability reaches 0, and would hide the boundary term of that kink.
        """

        def only(numbers: Set[int]) -> KnownDraws:
            return dataclasses.replace(self, laws={number: self.laws[number] for number in numbers})

        scorer = _Scorer(only(self.laws.keys() - self.may_vanish), flip_below=None)
        (rows,) = scorer.run(self.jaxpr, inputs)
        terms = [SlopeTerm(rows - baseline, jnp.broadcast_to(scorer.state.log_probability, rows.shape))]
        if self.may_vanish:
            to_flip = only(self.may_vanish)
            counter = _Scorer(to_flip, flip_below=np.inf)
            counter.run(self.jaxpr, inputs)
            change, flip = to_flip._flip(inputs, choices, np.inf, rows, counter.state.flippable)
            terms.append(SlopeTerm(flip.weight * change, jnp.broadcast_to(flip.rate, rows.shape)))
        return rows, terms

    def surrogate(self, inputs: Sequence[Operand], choices: Array, pilot: DrawPilot | None) -> Array:
        """Return a zero for each row, whose derivative estimates the boundary terms. With no pilot, all are flipped."""
        flip_below = np.inf if pilot is None else pilot.flip_below
        scorer = _Scorer(self, flip_below, follows_rewards=pilot is not None and bool(pilot.reward_means))
        (rows,) = scorer.run(self.jaxpr, inputs)
        rows = lax.stop_gradient(rows)
        total = jnp.zeros_like(rows)
        if pilot is not None:
            total += (rows - pilot.baseline) * _varying_part(scorer.state.log_probability)
            for reward, mean, weights in zip(scorer.rewards, pilot.reward_means, pilot.reward_weights, strict=True):
                # An output that the value does not use may well be infinite.
                surprise = lax.stop_gradient(jnp.where(weights == 0, 0, weights * (reward.values - mean)))
                surprise = surprise.reshape(*weights.shape[:2], -1).sum(-1)
                total -= (surprise * _varying_part(reward.later_log_probability).T).sum(-1)
        if flip_below is not None:
            change, flip = self._flip(inputs, choices, flip_below, rows, scorer.state.flippable)
            total += lax.stop_gradient(flip.weight * change) * _varying_part(flip.rate)
        return total

    def _flip(
        self, inputs: Sequence[Operand], choices: Array, flip_below: Scalar, rows: Array, flippable: Array
    ) -> tuple[Array, "_FlipState"]:
        """Flip one of the ``flippable`` entries, and return what that changes in the ``rows``, times their number."""
        target = jnp.minimum((choices[0] * flippable).astype(np.int32), flippable - 1)
        flipper = _Flipper(self, flip_below, target, choices[1])
        (flipped,) = flipper.run(self.jaxpr, inputs)
        return flippable.astype(rows.dtype) * jnp.where(flipper.state.rows, flipped - rows, 0), flipper.state

    def pilot_terms(self, inputs: Sequence[Operand], choices: Array, n: int) -> PilotTerms:
        """Return one point's terms, for the pilot of a run of n points."""

        def run(nudges: list[Array] | None) -> tuple[Array, tuple[Array, list[Array], Array]]:
            scorer = _Scorer(self, np.inf, follows_rewards=True, nudges=nudges)
            (rows,) = scorer.run(self.jaxpr, inputs)
            return rows, (rows, [reward.values for reward in scorer.rewards], scorer.state.flippable)

        row_shape, reward_shapes, _ = jax.eval_shape(lambda: run(None)[1])
        held = row_shape.size * sum(reward.size for reward in reward_shapes)
        can_go_back = not jaxprs.contains_primitive(self.jaxpr, "while", *primitives.CALLBACKS)
        if 0 < held <= _MOST_REWARDS and can_go_back:
            nudges = [jnp.zeros(reward.shape, reward.dtype) for reward in reward_shapes]
            weights, (rows, rewards, flippable) = jax.jacrev(run, has_aux=True)(nudges)
        else:
            rows, _, flippable = run(None)[1]
            rewards = []
            weights = []
        if n < _SMALL_RUN:
            return PilotTerms(rows, rewards, weights, None, None, None)
        change, flip = self._flip(inputs, choices, np.inf, rows, flippable)
        return PilotTerms(rows, rewards, weights, rows**2, flippable.astype(rows.dtype), flip.mean_square * change**2)

    def conclude_pilot(self, means: PilotTerms, n: int) -> DrawPilot:
        """Choose the estimator whose variance is less, for a parameter that informs every draw equally."""
        baseline, rewards, weights = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), means[:3])
        flip_below = jnp.asarray(min(_NEVER_RARE, _ENOUGH_OCCURRENCES / n), float_dtype())
        if means.squares is not None and means.draws is not None and means.flip_squares is not None:
            score_variances = jnp.maximum(means.squares - means.rows**2, 0) * means.draws
            flips_share = safe_divide(means.flip_squares, means.flip_squares + score_variances)
            varies = means.flip_squares + score_variances > 0
            flip_below = jnp.where(flips_share.sum() <= varies.sum() / 2, jnp.inf, flip_below)
        elif all(isinstance(law, CategoricalLaw) for law in self.laws.values()):
            # The derivative of a softmax is as small as its probability, so a batch of episodes saves the second run.
            return DrawPilot(baseline, None, rewards, weights)
        return DrawPilot(baseline, flip_below, rewards, weights)


def pilot_size(n: int) -> int:
    """Return the points of a pilot. A baseline from m points adds 1/m to the variance."""
    return min(max(n // 16, 16), 1024)


def _varying_part(x: Array) -> Array:
    """Return zero, with the derivative of x."""
    return x - lax.stop_gradient(x)


class _DrawEvaluator(Evaluator[S]):
    """Runs a model, and visits the draws that matter."""

    def __init__(self, draws: KnownDraws, state: S):
        super().__init__(state)
        self.draws = draws

    def visit(self, law: DiscreteLaw, rows: np.ndarray, level: Array, parameters: list[Array]) -> Array:
        raise NotImplementedError

    def enters(self, eqn: JaxprEqn) -> bool:
        return any(x.primitive is marker_p for inner in jaxprs.inner_jaxprs(eqn) for x in jaxprs.all_equations(inner))

    @rule(marker_p)
    def marker(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        number = label_of(eqn).draw
        if number not in self.draws.laws:
            return operands[:1]
        level, *parameters = map(jnp.asarray, operands)
        return [self.visit(self.draws.laws[number], self.draws.rows[number], level, parameters)]


def _row_shape(draws: KnownDraws) -> tuple[int, ...]:
    return next(iter(draws.rows.values())).shape


def _is_flippable(law: DiscreteLaw, parameters: list[Array], flip_below: Scalar) -> Array:
    rarity = law.rarity(*parameters)
    return (rarity > 0) & (rarity < flip_below)


class _ScoreState(NamedTuple):
    log_probability: Array  # Of the scored draws so far, for each row or for all.
    flippable: Array  # The entries so far that are left to the flips.


class _Reward(NamedTuple):
    values: Array  # With the steps as a first axis.
    later_log_probability: Array  # For each step, that of all the draws of later steps.


class _Scorer(_DrawEvaluator[_ScoreState]):
    """Sums the log probabilities of the scored draws, and counts the others.

    A draw cannot change what was earned before it, so that part of the value is only noise in its score. A *reward* is
    an output of an outermost scan, or the increment of a sum that the scan carries. Each step's baseline includes what
    the rewards of the earlier steps add to the value, to first order. That is known before the step's draws, so it
    leaves no bias even if the value is not linear in the rewards.

    Attributes:
        rewards: those of the run, if it ``follows_rewards``.
        nudges: zeros that are added to the rewards, to differentiate the rows in them.
    """

    def __init__(
        self,
        draws: KnownDraws,
        flip_below: Scalar | None,
        follows_rewards: bool = False,
        nudges: list[Array] | None = None,
    ):
        super().__init__(draws, _ScoreState(jnp.zeros(_row_shape(draws), float_dtype()), jnp.zeros((), np.int32)))
        self.flip_below = flip_below
        self.follows_rewards = follows_rewards
        self.nudges = nudges
        self.rewards: list[_Reward] = []

    def visit(self, law: DiscreteLaw, rows: np.ndarray, level: Array, parameters: list[Array]) -> Array:
        log_probability = law.log_probability(level, *parameters)
        flippable = self.state.flippable
        if self.flip_below is not None:
            is_flippable = _is_flippable(law, parameters, self.flip_below)
            log_probability = jnp.where(is_flippable, 0, log_probability)
            flippable += is_flippable.sum(dtype=np.int32)
        self.state = _ScoreState(self.state.log_probability + jnp.where(rows, log_probability.sum(), 0), flippable)
        return level

    def scan(self, loop: Scan, operands: list[Operand]) -> list[Operand]:
        is_outermost = all(primitives.structure_of(outer.eqn) is Structure.CALL for outer in self.enclosing)
        if not self.follows_rewards or not is_outermost or loop.reverse or not loop.length:
            return super().scan(loop, operands)
        consts, start, xs = loop.split_operands(operands)
        sums = _running_sums(loop)

        def step(carried: tuple[_ScoreState, list[Operand]], x: list[Operand]) -> tuple[PyTree, PyTree]:
            state, before = carried
            state, results = self._run_from(state, loop.eqn, loop.body, [*consts, *before, *x])
            after, y = loop.split_results(results)
            return (state, after), (y, [after[j] - before[j] for j in sums], state.log_probability)

        (self.state, last), (ys, increments, so_far) = lax.scan(step, (self.state, start), xs, loop.length)
        later = so_far[-1] - so_far
        for j, increment in zip(sums, increments, strict=True):
            last[j] += self._record(increment, later).sum(0)
        return [*last, *(y + self._record(y, later) if is_float(y) else y for y in ys)]

    def _record(self, values: Array, later_log_probability: Array) -> Array:
        """Record a reward, and return its nudge."""
        self.rewards.append(_Reward(values, later_log_probability))
        return jnp.zeros_like(values) if self.nudges is None else self.nudges[len(self.rewards) - 1]


def _running_sums(loop: Scan) -> list[int]:
    """Return which floats a scan carries only to add to them."""
    body = jaxprs.open_jaxpr(loop.body)
    dataflow = Dataflow(body)

    def is_added_into(var: Var, result: Atom) -> bool:
        readers = dataflow.readers(var)
        if len(readers) != 1 or primitives.name_of(readers[0]) not in ("add", "sub", "convert_element_type"):
            return False
        return readers[0].outvars[0] is result or is_added_into(readers[0].outvars[0], result)

    carry = loop.split_operands(body.invars).carry
    return [j for j, var in enumerate(carry) if is_float(var.aval) and is_added_into(var, body.outvars[j])]


class _FlipState(NamedTuple):
    seen: Array  # The flippable entries so far.
    weight: Array
    rate: Array
    mean_square: Array
    rows: Array  # That get the flipped draw's term. None does if no draw was flipped.


class _Flipper(_DrawEvaluator[_FlipState]):
    """Changes the outcome of flippable entry number ``target``. Until then the run is the same as the scorer's."""

    def __init__(self, draws: KnownDraws, flip_below: Scalar, target: Array, uniform: Array):
        zero = jnp.zeros((), float_dtype())
        no_rows = jnp.zeros(_row_shape(draws), bool)
        super().__init__(draws, _FlipState(jnp.zeros((), np.int32), zero, zero, zero, no_rows))
        self.flip_below = flip_below
        self.target = target
        self.uniform = uniform

    def visit(self, law: DiscreteLaw, rows: np.ndarray, level: Array, parameters: list[Array]) -> Array:
        state = self.state
        is_flippable = _is_flippable(law, parameters, self.flip_below)
        counts = is_flippable.astype(np.int32)
        if math.prod(level.shape) > 1:
            counts = jnp.cumsum(counts.ravel(), dtype=np.int32).reshape(level.shape)
        is_target = is_flippable & (state.seen + counts == self.target + 1)
        flip = law.flip(level, self.uniform, *parameters)
        self.state = _FlipState(
            state.seen + is_flippable.sum(dtype=np.int32),
            state.weight + jnp.where(is_target, flip.weight, 0).sum(),
            state.rate + jnp.where(is_target, flip.rate, 0).sum(),
            state.mean_square + jnp.where(is_target, flip.mean_square, 0).sum(),
            state.rows | (is_target.any() & rows),
        )
        return jnp.where(is_target, flip.level, level)
