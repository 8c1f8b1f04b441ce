"""TRANSITIONAL"""

from jaxvr.lanes.backends.llvm.errors import Unsupported  # noqa: F401
