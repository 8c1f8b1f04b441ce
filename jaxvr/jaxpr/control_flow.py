"""Typed views of scan, while and cond equations, which hide how each version of JAX stores their parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs

T = TypeVar("T")


class ScanOperands(NamedTuple, Generic[T]):
    """The operands of a scan or the inputs of its body. ``xs`` are scanned along their first axis."""

    consts: list[T]
    carry: list[T]
    xs: list[T]


class ScanResults(NamedTuple, Generic[T]):
    """The results of a scan or of its body. ``ys`` are stacked along a new first axis."""

    carry: list[T]
    ys: list[T]


class WhileOperands(NamedTuple, Generic[T]):
    """The operands of a while loop."""

    test_consts: list[T]
    body_consts: list[T]
    carry: list[T]


@dataclasses.dataclass(frozen=True)
class Scan:
    """A scan, whose ``body`` maps (consts, carry, a row of each of xs) to (carry, a row of each of ys)."""

    eqn: JaxprEqn
    body: ClosedJaxpr
    length: int
    reverse: bool
    unroll: int | bool
    num_consts: int
    num_carry: int

    @classmethod
    def of(cls, eqn: JaxprEqn) -> "Scan":
        params = eqn.params
        body = jaxprs.open_jaxpr(params["jaxpr"])
        # Not every version of JAX has these counts as parameters. In all, xs and ys have one more axis than their rows.
        num_carry = _count_equal_ranks(eqn.outvars, body.outvars)
        num_consts = _count_equal_ranks(eqn.invars, body.invars) - num_carry
        return cls(eqn, params["jaxpr"], params["length"], params["reverse"], params["unroll"], num_consts, num_carry)

    def split_operands(self, operands: Sequence[T]) -> ScanOperands[T]:
        """Split anything that has one entry for each operand."""
        end = self.num_consts + self.num_carry
        return ScanOperands(
            list(operands[: self.num_consts]), list(operands[self.num_consts : end]), list(operands[end:])
        )

    def split_results(self, results: Sequence[T]) -> ScanResults[T]:
        """Split anything that has one entry for each result."""
        return ScanResults(list(results[: self.num_carry]), list(results[self.num_carry :]))


@dataclasses.dataclass(frozen=True)
class While:
    """A while loop. ``test`` maps (test_consts, carry) to a boolean, and ``body`` (body_consts, carry) to carry."""

    eqn: JaxprEqn
    test: ClosedJaxpr
    body: ClosedJaxpr
    num_test_consts: int
    num_body_consts: int

    @classmethod
    def of(cls, eqn: JaxprEqn) -> "While":
        params = eqn.params
        return cls(eqn, params["cond_jaxpr"], params["body_jaxpr"], params["cond_nconsts"], params["body_nconsts"])

    @property
    def is_batched(self) -> bool:
        """Whether ``vmap`` has made the test an array, with an entry for each leading index of the carry."""
        return jaxprs.aval_of(jaxprs.open_jaxpr(self.test).outvars[0]).ndim > 0

    def split_operands(self, operands: Sequence[T]) -> WhileOperands[T]:
        """Split anything that has one entry for each operand."""
        start = self.num_test_consts
        end = start + self.num_body_consts
        return WhileOperands(list(operands[:start]), list(operands[start:end]), list(operands[end:]))


@dataclasses.dataclass(frozen=True)
class Cond:
    """A branch. The first operand is the index of the branch that is run on the others.

    Attributes:
        platforms: for ``lax.platform_dependent``, the platforms of each branch, with None for the default branch.
    """

    eqn: JaxprEqn
    branches: tuple[ClosedJaxpr, ...]
    platforms: tuple[tuple[str, ...] | None, ...] | None

    @classmethod
    def of(cls, eqn: JaxprEqn) -> "Cond":
        return cls(eqn, tuple(eqn.params["branches"]), eqn.params.get("branches_platforms"))

    def split_operands(self, operands: Sequence[T]) -> tuple[T, list[T]]:
        """Return the index and the arguments of the branches."""
        return operands[0], list(operands[1:])

    def branch_for(self, platform: str) -> ClosedJaxpr | None:
        """Return the branch that a platform takes, if this is a choice between platforms and it has one."""
        for branch, names in zip(self.branches, self.platforms or (), strict=False):
            if names is None or platform in names:
                return branch
        return None


def _count_equal_ranks(outer: Sequence[jaxprs.Atom], inner: Sequence[jaxprs.Atom]) -> int:
    # A token has no rank, and can only be a constant or be carried.
    return sum(getattr(a.aval, "ndim", 0) == getattr(b.aval, "ndim", 0) for a, b in zip(outer, inner, strict=True))
