import gc
import os

import jax
import pytest

import jaxvr as vr
from jaxvr.lanes.backends.vmap import portable
from jaxvr.sources.independent import plan
from jaxvr.sources.long_run import blocks
from jaxvr.tracing import compiling

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that workers can share a GPU


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    """JAX's caches grow to millions of objects, which the collector would otherwise walk again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[32, 64])
def bits(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.fixture(params=["native", "portable"])
def backend(request):
    with vr.backend(request.param):
        yield request.param


@pytest.fixture
def small_tiles(monkeypatch):
    """Tiles and blocks of 16 lanes, and steps of a few hundred."""
    monkeypatch.setattr(portable, "block_points", lambda width, on_cpu: 64)
    monkeypatch.setattr(plan, "TILE", 16)
    monkeypatch.setattr(plan, "_WORK", 2**17)
    monkeypatch.setattr(blocks, "BLOCK", 16)
    compiling._jitted.cache_clear()
    yield
    compiling._jitted.cache_clear()
