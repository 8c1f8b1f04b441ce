"""Run the sections named on the command line, or all. A disagreement between answers is an error."""

import importlib
import os
import platform
import sys

import jax

SECTIONS = [
    "headline",
    "composed",
    "gradients",
    "derivatives",
    "cold",
    "styles",
    "workloads",
    "features",
    "variates",
    "public",
    "tolerance",
    "searches",
    "files",
    "steady",
    "chains",
    "scaling",
    "cuda",
]

if __name__ == "__main__":
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    print(f"{versions}, {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or SECTIONS:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{module.__doc__}", flush=True)
        module.main()
