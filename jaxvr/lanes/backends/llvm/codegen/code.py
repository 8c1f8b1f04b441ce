"""The text of one LLVM function: instructions in nested loops, with repeats shared and dead ones dropped."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from jaxvr.lanes.backends.llvm.errors import Unsupported

LANES = "§"  # stands for the number of lanes in a vector, which is chosen once the size of the code is known
MAX_INSTRUCTIONS = 30_000  # about two seconds of compiling


class Line:
    """An instruction. One with no text only names a constant, an argument or another line."""

    __slots__ = ("name", "operands", "scope", "text")

    def __init__(self, name: str, text: str, operands: Sequence["Line"], scope: "Scope"):
        self.name, self.text, self.operands, self.scope = name, text, operands, scope


class Scope:
    """The function's body, or a loop's. A loop starts with its ``phis``, and is left at its ``test``."""

    def __init__(self, code: "Code", depth: int):
        self.code, self.depth, self.label = code, depth, code.name("loop")[1:]
        self.items: list[Line | Scope] = []
        self.known: dict[Any, Any] = {}
        self.phis: list[Line] = []  # each has its type as text, and its first and next value as operands
        self.test: Line | None = None


class Code:
    def __init__(self) -> None:
        self.names = 0
        self.root = self.current = Scope(self, 0)
        self.effects: list[Line] = []
        self.declarations: set[str] = set()
        self.scratch = 0  # bytes for each lane

    def name(self, prefix: str = "v") -> str:
        self.names += 1
        if self.names > MAX_INSTRUCTIONS:
            raise Unsupported(f"a body of more than {MAX_INSTRUCTIONS:,} instructions")
        return f"%{prefix}{self.names}"

    def effect(self, text: str, *operands: Line) -> Line:
        """An instruction that has no result, and runs just where it stands."""
        line = Line("", text, operands, self.current)
        self.current.items.append(line)
        self.effects.append(line)
        return line

    @contextlib.contextmanager
    def at(self, scope: Scope) -> Iterator[Scope]:
        """Write in ``scope``. In an outer one, that is ahead of the loops still open within it."""
        before, self.current = self.current, scope
        try:
            yield scope
        finally:
            self.current = before

    def live(self) -> set[Line]:
        """The lines that some effect needs."""
        found, waiting = set(self.effects), list(self.effects)
        while waiting:
            fresh = [line for line in waiting.pop().operands if line not in found]
            found.update(fresh)
            waiting += fresh
        return found

    def body(self) -> str:
        lines = ["entry:"]
        _write(self.root, "entry", self.live(), lines)
        return "\n".join(lines)


def innermost(first: Scope, *others: Scope) -> Scope:
    for scope in others:
        if scope.depth > first.depth:
            first = scope
    return first


def _write(scope: Scope, block: str, live: set[Line], lines: list[str]) -> str:
    """Append the scope's items, which start in ``block``. Returns the block that they end in."""
    for item in scope.items:
        if isinstance(item, Scope):
            label, inner = item.label, list[str]()
            last = _write(item, label, live, inner)
            lines += [f"br label %{label}", f"{label}:"]
            lines += [
                f"{phi.name} = phi {phi.text} [{phi.operands[0].name}, %{block}], [{phi.operands[1].name}, %{last}]"
                for phi in item.phis
                if phi in live
            ]
            block = f"{label}.done"
            lines += [*inner, f"br label %{label}", f"{block}:"]
        elif item is scope.test:
            block = f"{scope.label}.body"
            lines += [f"br i1 {item.operands[0].name}, label %{block}, label %{scope.label}.done", f"{block}:"]
        elif item in live:
            lines.append(f"{item.name} = {item.text}" if item.name else item.text)
    return block
