"""The default device, and running one program on every device of a mesh."""

import contextvars
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxvr.arrays import on_host
from jaxvr.lanes import loop
from jaxvr.stats import moments

_USUAL_MEMORY = 2**33  # bytes, for a device that does not say
accelerating = contextvars.ContextVar("accelerating", default=False)  # whether an accelerator is the target


@dataclasses.dataclass(frozen=True)
class Devices:
    """The devices that share a job: all of a mesh, or just one."""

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

    def rank(self) -> Any:
        """This device's number, inside ``spread``."""
        return 0 if self.mesh is None else lax.axis_index(self.mesh.axis_names)

    def anyone(self, flag: Any) -> Any:
        """Whether the flag holds on any device, inside ``spread``, or for any member of a ``vmap``."""
        return flag if on_host(flag) else loop.anyone(self.gather(flag).any())

    def copied(self, tree: Any) -> Any:
        """NumPy values as the ``own`` of ``spread``."""
        lead = () if self.mesh is None else (self.size,)
        return jax.tree.map(lambda x: np.broadcast_to(x, (*lead, *np.shape(x))), tree)

    def gather(self, tree: Any) -> Any:
        """Every device's ``tree`` along a new first axis, inside ``spread``."""
        if self.mesh is None:
            return jax.tree.map(lambda leaf: leaf[None], tree)
        names = self.mesh.axis_names
        return jax.tree.map(lambda leaf: lax.all_gather(leaf, names) if leaf.size else _copies(leaf, self.size), tree)

    def pool(self, own: moments.Moments, batch_axes: int = 0) -> moments.Moments:
        """The merged moments of all devices, inside ``spread``."""
        if self.mesh is None:
            return own
        merge = moments.merge
        for _ in range(batch_axes):
            merge = jax.vmap(merge, 1)
        return merge(self.gather(own))

    def spread(self, function: Callable[[Any, Any], tuple[Any, Any]], common: Any, own: Any = None) -> tuple[Any, Any]:
        """Run ``function(common, own) -> (result, own)`` on each device.

        ``common`` and the result are the same everywhere. ``own`` differs by device; outside, it has a
        leading axis of devices.
        """
        if self.mesh is None:
            return function(common, own)

        def local(common: Any, own: Any) -> tuple[Any, Any]:
            result, own = function(common, jax.tree.map(lambda leaf: leaf[0], own))
            return result, jax.tree.map(lambda leaf: leaf[None], own)

        # Results typed with an explicit mesh would need jax.set_mesh around every plain call of grad. So
        # unless the caller already works in those terms, the same devices serve as an automatic mesh.
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in jax.tree.leaves(common))]
        explicit = any(jax.sharding.AxisType.Explicit in mesh.axis_types for mesh in meshes)
        mesh = self.mesh if explicit else Mesh(self.mesh.devices, self.mesh.axis_names)
        specs = (PartitionSpec(), PartitionSpec(self.mesh.axis_names))
        return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)(common, own)


def _copies(leaf: Array, count: int) -> Array:
    return jnp.broadcast_to(leaf, (count, *leaf.shape))


def _default_device() -> Any:
    device = jax.config.values["jax_default_device"]
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]


def platform() -> str:
    return _default_device().platform


def on_cpu() -> bool:
    """Whether the default device and the target are CPUs. It chooses sizes and back ends, never points."""
    return not accelerating.get() and platform() == "cpu"


def memory() -> int:
    """The bytes that JAX may use on an accelerator."""
    return (_default_device().memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
