"""Where an equation came from: the functions that wrote it, and the user's line for a message.

JAX cuts an equation's traceback at the function that was being traced. The rest of the stack is in the tracebacks of
the calls, loops and branches that enclose the equation.
"""

import inspect
import os
import sysconfig
from collections.abc import Iterable, Iterator
from types import CodeType, ModuleType
from typing import TypeAlias

import jax
from jax.extend.core import JaxprEqn
from jaxlib import xla_client

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.interpreter import Enclosing

Traceback: TypeAlias = xla_client.Traceback


class FunctionSet:
    """Python functions, which are recognised in a traceback by the identity of their code.

    A function stands also for those that it wraps or defines inside it. A module stands for all the functions and
    methods that it defines. An equation with no traceback belongs to no set, so that must be a pass's safe case.
    """

    def __init__(self, *members: object):
        # Code objects compare by content, so they are looked up by identity, and kept alive here.
        self._codes = {id(code): code for member in members for code in _codes_of(member)}

    def wrote(self, eqn: JaxprEqn, enclosing: Iterable[Enclosing] = ()) -> bool:
        """Whether one of the functions was running when the equation, or one that encloses it, was made."""
        tracebacks = _tracebacks(eqn, enclosing)
        return any(id(code) in self._codes for traceback in tracebacks for code in _stack(traceback))

    def is_callee(self, call: JaxprEqn) -> bool:
        """Whether the function that a ``jit`` equation calls is itself one of the set."""
        eqns = jaxprs.open_jaxpr(jaxprs.callee(call)).eqns
        stack = _stack(eqns[-1].source_info.traceback) if eqns else []
        return bool(stack) and id(stack[-1]) in self._codes


def _codes_of(member: object) -> Iterator[CodeType]:
    if isinstance(member, CodeType):
        yield member
        for constant in member.co_consts:
            if isinstance(constant, CodeType):
                yield from _codes_of(constant)
    elif isinstance(member, ModuleType | type):
        home = member.__name__ if isinstance(member, ModuleType) else member.__module__
        for value in vars(member).values():
            if not isinstance(value, ModuleType) and getattr(value, "__module__", None) == home:
                yield from _codes_of(value)
    elif callable(member):
        # A decorator's wrapper shares its code with every other function that it wraps, so only the innermost counts.
        function = inspect.unwrap(member)
        if inspect.isfunction(function):
            yield from _codes_of(function.__code__)


def _stack(traceback: Traceback | None) -> list[CodeType]:
    """Return the code of each frame, the innermost first."""
    return [] if traceback is None else traceback.raw_frames()[0]


def _tracebacks(eqn: JaxprEqn, enclosing: Iterable[Enclosing]) -> list[Traceback | None]:
    """Return the parts of an equation's whole stack, the innermost first."""
    outward = [outer.eqn for outer in enclosing][::-1]
    return [each.source_info.traceback for each in (eqn, *outward)]


# Paths only choose which line a message shows. No result depends on them.
_LIBRARIES = (os.path.dirname(jax.__file__) + os.sep, os.path.dirname(os.path.dirname(__file__)) + os.sep)
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep


def _is_installed(file: str) -> bool:
    return "-packages" in file


def _is_users(file: str) -> bool:
    """Whether a file is neither JAX's, nor ours, nor Python's."""
    if file.startswith(_LIBRARIES):
        return False
    return _is_installed(file) or not file.startswith(_STANDARD_LIBRARY)


def user_traceback(eqn: JaxprEqn, enclosing: Iterable[Enclosing] = ()) -> Traceback | None:
    """Return the innermost part of an equation's stack that holds a line of the user's, for ``line_of``."""
    for traceback in _tracebacks(eqn, enclosing):
        if any(_is_users(code.co_filename) for code in _stack(traceback)):
            return traceback
    return eqn.source_info.traceback


def line_of(traceback: Traceback | None) -> str:
    """Return the user's innermost line as ``file:line``. One in an installed package serves if there is no other."""
    stack = [] if traceback is None else traceback.frames
    lines = [f"{frame.file_name}:{frame.line_num}" for frame in stack if _is_users(frame.file_name)]
    return min(lines, key=_is_installed, default="an unknown line")
