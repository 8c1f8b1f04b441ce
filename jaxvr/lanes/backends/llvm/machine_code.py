"""TRANSITIONAL"""

from jaxvr.lanes.backends.llvm.native_sum import NativeSum, cached_kernel

Compiled = NativeSum
_kernel = cached_kernel
