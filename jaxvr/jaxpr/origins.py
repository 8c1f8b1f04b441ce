"""Where in the source an equation was written, for messages that name the user's own line."""

import os
import sysconfig
from collections.abc import Iterator
from typing import Any

import jax

from jaxvr.jaxpr import jaxprs

JAX = os.path.dirname(jax.__file__) + os.sep
OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_PYTHON = sysconfig.get_path("stdlib") + os.sep


def is_users(file: str) -> bool:
    """Whether a file is neither JAX's, nor ours, nor Python's."""
    return not file.startswith((JAX, OURS)) and (not file.startswith(_PYTHON) or "-packages" in file)


def frames(traceback: Any) -> Iterator[tuple[str, int]]:
    """Files and lines, the innermost first."""
    return ((frame.file_name, frame.line_num) for frame in ([] if traceback is None else traceback.frames))


def line_of(traceback: Any) -> str:
    """The innermost line of the user's, as ``file:line``; one in an installed package only if there is no other."""
    lines = [f"{file}:{line}" for file, line in frames(traceback) if is_users(file)]
    return min(lines, key=lambda line: "-packages" in line, default="an unknown line")


def file_of(closed: Any) -> str:
    """The file of the function that a jaxpr was traced from, or nothing."""
    return getattr(jaxprs.jaxpr_and_consts(closed)[0].debug_info, "func_filename", None) or ""


def is_shared(eqn: Any) -> bool:
    """Whether it calls a library's function. That was traced once, so the lines inside are its first caller's."""
    name = eqn.primitive.name
    return name in jaxprs.CALLS and file_of(jaxprs.callee(eqn)).startswith((JAX, OURS + "ppf"))
