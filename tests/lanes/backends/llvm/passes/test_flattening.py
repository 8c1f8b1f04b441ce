import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from jaxvr.lanes.backends.llvm.errors import Unsupported
from tests.lanes.backends.llvm.support import natively

X = np.float32([[1, 2, 3]])


def test_another_librarys_primitive_is_not_taken_for_jaxs_of_the_same_name():
    impostor = Primitive("sin")
    impostor.def_abstract_eval(lambda x: x)
    impostor.def_impl(np.cos)
    with pytest.raises(Unsupported, match="`sin`"):
        natively(impostor.bind, X)


def test_a_scatter_that_applies_a_function_is_not_taken_for_a_plain_one():
    with pytest.raises(Unsupported, match="`scatter`"):
        natively(lambda x: x.at[0].apply(jnp.sin), X)


def test_an_obstacle_is_named_with_the_library_function_and_the_users_line():
    def model(x):
        return lax.fori_loop(0, 2, lambda _, y: jnp.linalg.eigvalsh(jnp.outer(y, y)), x)

    line = model.__code__.co_firstlineno + 1
    with pytest.raises(Unsupported, match=rf"`eigh` in `eigvalsh`, at .*test_flattening.py:{line}$"):
        natively(jax.jit(model), X)


def test_an_obstacle_whose_result_is_unused_does_not_matter():
    doubled = natively(lambda x: (jnp.linalg.eigvalsh(jnp.outer(x, x)), 2 * x)[1], X)
    np.testing.assert_array_equal(doubled, 2 * X)
