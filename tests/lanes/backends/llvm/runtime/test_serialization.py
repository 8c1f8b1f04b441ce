import copyreg
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize

import jaxvr as vr
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.runtime import machine, threads

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU's programs hold kernels")

# It does not import jaxvr itself, and it has not traced the function.
LOAD_AND_RUN = """
import pickle, sys
from jax.experimental.serialize_executable import deserialize_and_load
print(*map(float, deserialize_and_load(*pickle.load(sys.stdin.buffer))(3.0)))
"""
WEIGHTS = np.linspace(0, 2, 50, dtype=np.float32)


def mean_and_derivative(scale):
    """They are scale²/2 and scale."""

    def mean(scale):
        return vr.estimate(jax.random.key(0), lambda u: scale**2 * jnp.mean(WEIGHTS * u[0]), dim=1, n=4096).mean

    return jax.value_and_grad(mean)(scale)


@pytest.fixture(scope="module", autouse=True)
def no_persistent_cache():
    """XLA cannot serialise an executable that it has itself loaded, as it does one from that cache."""
    was_enabled = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_enable_compilation_cache", was_enabled)
    compilation_cache.reset_cache()


@pytest.fixture(scope="module")
def program():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "cores", lambda: 7)  # as if it came from another machine
        lowered = jax.jit(mean_and_derivative).lower(1.0)
    assert "jaxvr_kernel" in lowered.as_text()
    return lowered.compile()


def test_an_executable_can_be_loaded_in_the_same_process(program):
    loaded = deserialize_and_load(*serialize(program))
    np.testing.assert_array_equal(loaded(3.0), program(3.0))
    np.testing.assert_allclose(loaded(3.0), [4.5, 3], rtol=4 / np.sqrt(3 * 4096))


def test_an_executable_runs_in_a_second_process(program):
    environment = os.environ | {"PYTHONPATH": str(Path(vr.__file__).parents[1])}
    child = subprocess.run(
        [sys.executable, "-c", LOAD_AND_RUN],
        input=pickle.dumps(serialize(program)),
        capture_output=True,
        env=environment,
    )
    assert child.returncode == 0, child.stderr.decode()
    assert [float(x) for x in child.stdout.split()] == [float(x) for x in program(3.0)]


def test_a_machine_that_cannot_load_it_is_told_the_remedy(program, monkeypatch):
    def old_processor():
        raise Unsupported("for this processor")

    serialised = serialize(program)
    monkeypatch.setattr(machine, "processor", old_processor)
    with pytest.raises(pickle.UnpicklingError, match=r"this processor.*portable"):
        deserialize_and_load(*serialised)


def test_it_is_refused_with_a_remedy_that_works_if_jax_has_moved_its_class(program, monkeypatch):
    monkeypatch.delitem(copyreg.dispatch_table, type(program._executable._unloaded_executable))
    with pytest.raises(pickle.PicklingError, match="portable"):
        serialize(program)
    with vr.backend("portable"):
        portable = jax.jit(lambda scale: mean_and_derivative(scale)).lower(1.0).compile()
    np.testing.assert_allclose(deserialize_and_load(*serialize(portable))(3.0), program(3.0), rtol=1e-5)
