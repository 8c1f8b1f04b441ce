"""The default device, and running one program on every device of a mesh."""

import contextvars
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxvr.arrays import on_host
from jaxvr.lanes import loop
from jaxvr.stats.sums import moments, reframing
from jaxvr.types import PyTree

_DEFAULT_MEMORY = 2**33  # Bytes, for a device that does not report its memory.

# Whether the program is being written for an accelerator, whatever the default device is.
targets_accelerator = contextvars.ContextVar("targets_accelerator", default=False)


@dataclasses.dataclass(frozen=True)
class Devices:
    """The devices that share a job: all those of a mesh, or just one."""

    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(
                f"`mesh` must be a jax.sharding.Mesh, got {self.mesh!r}. "
                "Make one with jax.make_mesh((jax.device_count(),), ('devices',))."
            )

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def spread(
        self, function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], common: PyTree, local: PyTree = None
    ) -> tuple[PyTree, PyTree]:
        """Run ``function(common, local) -> (result, local)`` on each device.

        ``common`` and the result are the same on all devices. ``local`` differs between them, and outside the function
        it has a leading axis of devices, if there is a mesh.
        """
        if self.mesh is None:
            return function(common, local)

        def on_device(common: PyTree, local: PyTree) -> tuple[PyTree, PyTree]:
            result, local = function(common, jax.tree.map(lambda leaf: leaf[0], local))
            return result, jax.tree.map(lambda leaf: leaf[None], local)

        # Results typed with an explicit mesh would need jax.set_mesh around every plain call of grad. So unless the
        # caller already works in those terms, the same devices serve as an automatic mesh.
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in jax.tree.leaves(common))]
        explicit = any(jax.sharding.AxisType.Explicit in mesh.axis_types for mesh in meshes)
        mesh = self.mesh if explicit else Mesh(self.mesh.devices, self.mesh.axis_names)
        specs = (PartitionSpec(), PartitionSpec(self.mesh.axis_names))
        return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)(common, local)

    def copied(self, tree: PyTree) -> PyTree:
        """Return NumPy values with a copy for each device, as the ``local`` of ``spread``."""
        leading = () if self.mesh is None else (self.size,)
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*leading, *np.shape(leaf))), tree)

    def rank(self) -> Array | int:
        """Inside ``spread``, return this device's number."""
        return 0 if self.mesh is None else lax.axis_index(self.mesh.axis_names)

    def gather(self, tree: PyTree) -> PyTree:
        """Inside ``spread``, return every device's ``tree`` along a new first axis."""
        return jax.tree.map(self._gather_array, tree)

    def _gather_array(self, array: Array) -> Array:
        if self.mesh is None:
            return array[None]
        if array.size == 0:  # There is nothing to send.
            return jnp.broadcast_to(array, (self.size, *array.shape))
        return lax.all_gather(array, self.mesh.axis_names)

    def anyone(self, flag: PyTree) -> PyTree:
        """Inside ``spread``, return whether a flag holds on any device, or for any member of a ``vmap``."""
        return flag if on_host(flag) else loop.any_in_batch(self.gather(flag).any())

    def pool(self, local: moments.Moments, batch_axes: int = 0) -> moments.Moments:
        """Inside ``spread``, merge the moments of all devices. They may have some leading ``batch_axes``."""
        if self.mesh is None:
            return local
        merge = reframing.merge
        for _ in range(batch_axes):
            merge = jax.vmap(merge, 1)
        return merge(self.gather(local))


def _default_device() -> jax.Device:
    device = jax.default_device.value  # A device, the name of a platform, or None.
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]


def platform() -> str:
    """Return the platform of the default device."""
    return _default_device().platform


def on_cpu() -> bool:
    """Whether the default device and the target are CPUs. This chooses sizes and back ends, and never points."""
    return not targets_accelerator.get() and platform() == "cpu"


def memory() -> int:
    """Return how many bytes JAX may use on an accelerator."""
    return (_default_device().memory_stats() or {}).get("bytes_limit", _DEFAULT_MEMORY)
