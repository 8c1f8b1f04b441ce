"""A cache key for a function or object that changes when what it reads changes.

``jax.jit`` knows a function by identity. Here that would be a trap: a user who calls ``estimate``
plainly, changes a global and calls again would silently get the old model. So the key also covers
closures, the globals that the code names, and attributes, as far as they are the user's own.
"""

import dataclasses
import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_DEPTH = 40


class _Same:
    """Equal for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, target: Any):
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def _users_own(module: str | None) -> bool:
    name = module or "__main__"
    if name.partition(".")[0] == "jaxvr" or name in sys.builtin_module_names:
        return False
    return not (getattr(sys.modules.get(name), "__file__", None) or "").startswith(_LIBRARIES)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, bool], ...]:
    """The names that the code and its inner functions load, and whether as a global or as an attribute."""
    loads = [op for op in dis.get_instructions(code) if op.opname.startswith("LOAD") and op.opcode in dis.hasname]
    names = [(op.argval, op.opname in ("LOAD_GLOBAL", "LOAD_NAME")) for op in loads]
    inner = [name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant)]
    return tuple(dict.fromkeys(names + inner))


def _reads(function: types.FunctionType) -> list[Any]:
    found: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            found.append(None)
    if _users_own(function.__globals__.get("__name__")):
        names = _names(function.__code__)
        found += [function.__globals__.get(name) for name, is_global in names if is_global]
        for module in [x for x in found if isinstance(x, types.ModuleType) and _users_own(x.__name__)]:
            found += [vars(module).get(name) for name, is_global in names if not is_global]
    return found


def _split(x: Any) -> tuple[Any, list[Any]]:
    """What identifies x itself, and the things it holds."""
    if x is None or isinstance(x, bool | int | str | bytes):
        return (type(x), x), []
    if isinstance(x, float | complex | np.generic):
        return (type(x), repr(x)), []
    if isinstance(x, np.ndarray) and x.dtype != object:
        return (x.shape, x.dtype, hashlib.sha1(x.tobytes(), usedforsecurity=False).digest()), []
    if isinstance(x, jax.Array | types.ModuleType):
        return _Same(x), []
    if isinstance(x, jax.tree_util.PyTreeDef):  # a model's code and settings may sit in its nodes
        return type(x), [x.node_data(), *x.children()]
    if isinstance(x, tuple | list | set | frozenset):
        return type(x), list(x)
    if isinstance(x, dict):
        return type(x), [*x, *x.values()]
    if isinstance(x, types.FunctionType):
        return (x.__code__, _Same(x.__globals__)), _reads(x)
    if isinstance(x, types.MethodType):
        return type(x), [x.__func__, x.__self__]
    if isinstance(x, functools.partial):
        return type(x), [x.func, x.args, x.keywords]
    if isinstance(x, property):
        return type(x), [x.fget]
    if isinstance(x, type):
        own = [kind for kind in x.__mro__ if _users_own(kind.__module__)]
        items = [item for kind in own for item in vars(kind).items()]
        return _Same(x), [value for name, value in items if name == "__call__" or not name.startswith("_" * 2)]
    if dataclasses.is_dataclass(x):
        fields = {field.name: getattr(x, field.name, None) for field in dataclasses.fields(x)}
        return type(x), [type(x), fields | getattr(x, "__dict__", {})]
    if isinstance(x, types.SimpleNamespace) or _users_own(type(x).__module__):
        slots = [getattr(x, name, None) for name in getattr(x, "__slots__", ())]
        return _Same(x), [type(x), getattr(x, "__dict__", None), slots]
    if hasattr(x, "to_numpy"):
        return _Same(x), [x.to_numpy()]
    if isinstance(x, np.dtype | range | slice):
        return repr(x), []
    return _Same(x), []


class Keyed:
    """``value`` as a static argument of ``jit``, compared by what it holds."""

    def __init__(self, value: Any):
        self.value = value
        self.holds_tracer = False
        seen: dict[int, tuple[int, Any]] = {}
        parts: list[Hashable] = []

        def walk(x: Any, depth: int) -> None:
            self.holds_tracer |= isinstance(x, jax.core.Tracer)
            if id(x) in seen:
                parts.append(seen[id(x)][0])
                return
            own, held = _split(x) if depth else (_Same(x), [])
            parts.append((own, len(held)))
            if held and not isinstance(x, tuple):
                seen[id(x)] = (len(seen), x)
            for item in held:
                walk(item, depth - 1)

        walk(value, _DEPTH)
        self._parts = tuple(parts)
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and other._parts == self._parts
