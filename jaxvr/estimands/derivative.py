"""TRANSITIONAL: see ``estimands.derivatives``."""

from jaxvr.estimands.derivatives.calls import gradient
from jaxvr.estimands.derivatives.estimand import Derivative

__all__ = ["Derivative", "gradient"]
