"""Recognising a model that is a black box on the host, whose every evaluation may be expensive."""

from jaxvr.jaxpr import jaxprs
from jaxvr.tracing.programs import Traced


def calls_host(function: Traced) -> bool:
    """Whether a traced function gets results from Python, through a callback.

    For such a function, a search saves evaluations where it would otherwise save compilations.
    """
    return jaxprs.contains_primitive(function.program.jaxpr, "pure_callback", "io_callback")
