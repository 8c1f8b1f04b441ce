"""The text of one LLVM function, as instructions in nested loops.

No optimisation pass of LLVM's runs on this text, since those passes take far longer than generating machine code does.
Three optimisations are made while it is written instead: a repeated instruction is shared, an instruction is placed in
the outermost loop that has its operands (both in ``values.emit``), and one that no effect needs is left out.
"""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

from jaxvr.lanes.backends.llvm.errors import Unsupported

if TYPE_CHECKING:
    from jaxvr.lanes.backends.llvm.codegen.values import Value

# Placeholders in the text. The number of lanes in a vector is chosen last, from the size of the finished code.
LANES = "§"
LANE_POSITIONS = "%positions"  # the vector 0, 1, 2, ...

MAX_INSTRUCTIONS = 30_000  # bounds the time that LLVM takes


class Instruction:
    """One line of the function. One with no text only names a constant, an argument or another instruction."""

    __slots__ = ("name", "operands", "scope", "text")

    def __init__(self, name: str, text: str, operands: Sequence["Instruction"], scope: "Scope"):
        self.name = name
        self.text = text
        self.operands = operands
        self.scope = scope


class Scope:
    """The body of the function, or of a loop.

    Attributes:
        items: The instructions and the inner loops, in order.
        emitted: The values defined here, by what they compute, so that a repeat can be shared.
        phis: The variables that a loop carries. Each has its type as text, and its first and next value as operands.
        exit_test: The item at which a loop is left if its operand is false.
    """

    def __init__(self, code: "Code", depth: int):
        self.code = code
        self.depth = depth
        self.label = code.fresh_name("loop").removeprefix("%")
        self.items: list[Instruction | Scope] = []
        self.emitted: dict[Hashable, Value] = {}
        self.phis: list[Instruction] = []
        self.exit_test: Instruction | None = None


class Code:
    """A function that is being written."""

    def __init__(self) -> None:
        self._name_count = 0
        self._effects: list[Instruction] = []
        self.root = Scope(self, 0)
        self.current = self.root
        self.declarations: set[str] = set()
        self.scratch_bytes_per_lane = 0

    def fresh_name(self, prefix: str = "v") -> str:
        self._name_count += 1
        if self._name_count > MAX_INSTRUCTIONS:
            raise Unsupported(f"a body of more than {MAX_INSTRUCTIONS:,} instructions")
        return f"%{prefix}{self._name_count}"

    def add_effect(self, text: str, *operands: Instruction) -> Instruction:
        """Append an instruction that has no result. It is never shared, moved or left out."""
        instruction = Instruction("", text, operands, self.current)
        self.current.items.append(instruction)
        self._effects.append(instruction)
        return instruction

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        """Write in ``scope``. If it is an outer one, the code goes ahead of the loops that are still open within it."""
        previous = self.current
        self.current = scope
        try:
            yield
        finally:
            self.current = previous

    def live_instructions(self) -> set[Instruction]:
        """The effects, and all that they depend on."""
        live = set(self._effects)
        unvisited = list(self._effects)
        while unvisited:
            newly_live = [operand for operand in unvisited.pop().operands if operand not in live]
            live.update(newly_live)
            unvisited += newly_live
        return live

    def render(self, width: int) -> tuple[str, str]:
        """The declarations and the function's body, for vectors of ``width`` lanes."""
        lines = ["entry:"]
        _render_scope(self.root, "entry", self.live_instructions(), lines)
        positions = ", ".join(f"i32 {lane}" for lane in range(width))
        body = "\n".join(lines).replace(LANE_POSITIONS, f"<{positions}>")
        declarations = "\n".join(sorted(self.declarations))
        return declarations.replace(LANES, str(width)), body.replace(LANES, str(width))


def innermost(first: Scope, *others: Scope) -> Scope:
    """The deepest of some scopes, each of which lies within or around the others."""
    deepest = first
    for scope in others:
        if scope.depth > deepest.depth:
            deepest = scope
    return deepest


def _render_scope(scope: Scope, block: str, live: set[Instruction], lines: list[str]) -> str:
    """Append the scope's items, which start in the basic block ``block``. Returns the block that they end in."""
    for item in scope.items:
        if isinstance(item, Scope):
            block = _render_loop(item, block, live, lines)
        elif item is scope.exit_test:
            block = f"{scope.label}.body"
            lines.append(f"br i1 {item.operands[0].name}, label %{block}, label %{scope.label}.done")
            lines.append(f"{block}:")
        elif item in live:
            lines.append(f"{item.name} = {item.text}" if item.name else item.text)
    return block


def _render_loop(loop: Scope, entry_block: str, live: set[Instruction], lines: list[str]) -> str:
    """Append a loop that is entered from ``entry_block``. Returns the block that follows it."""
    # The phis come first in the text, but they name the block in which the body ends.
    body: list[str] = []
    last_block = _render_scope(loop, loop.label, live, body)
    lines += [f"br label %{loop.label}", f"{loop.label}:"]
    for phi in loop.phis:
        if phi in live:
            first, following = (operand.name for operand in phi.operands)
            lines.append(f"{phi.name} = phi {phi.text} [{first}, %{entry_block}], [{following}, %{last_block}]")
    exit_block = f"{loop.label}.done"
    lines += [*body, f"br label %{loop.label}", f"{exit_block}:"]
    return exit_block
