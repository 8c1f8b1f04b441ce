"""Advice in place of JAX's errors, for the mistakes that newcomers usually make in a model."""

import contextlib
from collections.abc import Iterator

import jax

from jaxvr.types import PyTree

# Parts of the messages that a wrong number of uniforms causes.
_SIGNS_OF_A_WRONG_DIM = ("unpack", "incompatible shapes", "reshape", "contracting dim")

_WRAP_IT = (
    "To run a function f of the uniforms in plain Python, make the model "
    'lambda u: jax.pure_callback(f, jax.ShapeDtypeStruct((), u.dtype), u, vmap_method="sequential").'
)


@contextlib.contextmanager
def explain_tracing_errors(inputs: PyTree) -> Iterator[None]:
    """Reword the errors of tracing a model on ``inputs``, whose last leaf stands for the uniforms."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            "The model uses a Python `if`, `while`, `and`, `max` or `min` on a traced value. Use jnp.where, "
            "jnp.maximum, & and |, or jax.lax.cond; close over a fixed flag rather than pass it in `args`. " + _WRAP_IT
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "The model passes a traced value to NumPy or SciPy, or indexes a NumPy array with one. Use "
            f"jax.numpy, jax.scipy and jaxvr.ppf instead. {_WRAP_IT}"
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            "The model needs a traced value as a Python number, as math.exp, float(), range() and shapes "
            f"do. Use jax.numpy; close over a fixed size rather than pass it in `args`. {_WRAP_IT}"
        ) from error
    except IndexError as error:
        raise ValueError(f"The model indexes out of range ({error}). Is `dim` right?") from error
    except (TypeError, ValueError) as error:
        if any(sign in str(error) for sign in _SIGNS_OF_A_WRONG_DIM):
            uniforms = jax.tree.leaves(inputs)[-1]
            raise type(error)(f"{error} (The model got u of shape {uniforms.shape}. Is `dim` right?)") from error
        raise
