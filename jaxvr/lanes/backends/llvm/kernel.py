"""TRANSITIONAL"""

from jaxvr.lanes.backends.llvm.runtime.kernel import Kernel  # noqa: F401
