"""Support for ``jax.experimental.serialize_executable``, which pickles a compiled program.

The pickle holds XLA's executable, and after it the Python objects that the program keeps alive, our launches among
them. But XLA looks for the handler and the kernels as soon as it loads the executable. So we give ``pickle`` a rule for
JAX's class that writes our objects first. Loading them in another process imports jaxvr and compiles the kernels.

That class is private to JAX. If it is not as we expect it, pickling is refused with the remedy.
"""

import abc
import copyreg
import dataclasses
import pickle
from collections.abc import Callable
from typing import NoReturn

from jaxvr.lanes.backends.llvm.errors import Unsupported

_REMEDY = 'Compile the function inside `with jaxvr.backend("portable"):`, or save it with `jax.export`.'


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Stands for an object in a pickle, and is loaded as ``make(*arguments)``."""

    make: Callable[..., object]
    arguments: tuple[object, ...]

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        # The arguments are pickled apart, so that an obstacle to loading them is raised inside ``_follow``.
        return _follow, (self.make, pickle.dumps(self.arguments))


def _follow(make: Callable[..., object], pickled_arguments: bytes) -> object:
    try:
        return make(*pickle.loads(pickled_arguments))
    except Unsupported as obstacle:
        raise pickle.UnpicklingError(
            f"The executable needs jaxvr's native back end, which here cannot compile {obstacle}. {_REMEDY}"
        ) from None


class Prerequisite(abc.ABC):
    """An object that a compiled program keeps alive, and that must exist before the program is loaded."""

    @abc.abstractmethod
    def recipe(self) -> Recipe: ...

    def __reduce__(self) -> NoReturn:
        """This is reached only if ``_reduce_executable`` was not, and so the pickle would have the wrong order."""
        raise pickle.PicklingError(f"With this version of JAX, jaxvr's native code cannot be serialised. {_REMEDY}")


def _reduce_executable(executable: object) -> str | tuple[object, ...]:
    """The usual reduction, but with the prerequisites as the first of the attributes, if there are any."""
    usual = executable.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    match usual:
        # This is the form for a class with slots. Any other form leads to the refusal in ``Prerequisite``.
        case (constructor, arguments, (None, {"keepalive": kept_alive, **other_slots}), None, None):
            if any(isinstance(x, Prerequisite) for x in kept_alive):
                recipes = [x.recipe() if isinstance(x, Prerequisite) else x for x in kept_alive]
                return constructor, arguments, (None, {"keepalive": recipes, **other_slots})
    return usual


def register() -> None:
    try:
        from jax._src.interpreters.pxla import UnloadedMeshExecutable
    except ImportError:
        return
    copyreg.pickle(UnloadedMeshExecutable, _reduce_executable)  # type: ignore[arg-type]
