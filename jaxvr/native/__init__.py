"""A function of one lane, compiled from its jaxpr to a vector loop on the CPU's threads."""

from jaxvr.native.code import Unsupported
from jaxvr.native.graph import raw
from jaxvr.native.kernel import Kernel

__all__ = ["Kernel", "Unsupported", "raw"]
