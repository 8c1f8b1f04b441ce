"""Builds and calls disc.c."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

from benchmarks.timing import from_sums


def load():
    """The disc as a function of n, or None without a C compiler that has OpenMP."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC"]
        try:
            subprocess.run(["cc", *flags, Path(__file__).with_name("disc.c"), "-o", f"{folder}/disc.so"], check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        library = ctypes.CDLL(f"{folder}/disc.so")

    def disc(n):
        sums = (ctypes.c_int64 * 2)()
        library.disc(1, 2, ctypes.c_int64(n // 2 // 65536), sums)
        return from_sums(2 * sums[0], 4 * sums[1], n // 2)

    return disc
