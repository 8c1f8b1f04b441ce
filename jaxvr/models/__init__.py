"""Ready models and test problems. Each is a pytree, so ``grad`` and ``vmap`` reach its parameters."""

from jaxvr.models.asian import AsianOption
from jaxvr.models.disc import QuarterDisc
from jaxvr.models.inventory import Inventory
from jaxvr.models.network import ActivityNetwork
from jaxvr.models.queue import Queue

__all__ = ["ActivityNetwork", "AsianOption", "Inventory", "QuarterDisc", "Queue"]
