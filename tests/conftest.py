import os

import jax
import pytest

import jaxvr as vr
from jaxvr.engine import compiled, portable

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that workers can share a GPU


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
    """Tiles of 64 points on either back end."""
    monkeypatch.setattr(portable, "block_points", lambda width: 64)
    monkeypatch.setattr(compiled._Lanes, "points", lambda self, footprint: 64)
    compiled._prepared.cache_clear()
    yield
    compiled._prepared.cache_clear()
