"""TRANSITIONAL."""

from jaxvr.transforms.discontinuities.detection.influence import Dependence

Trait = Dependence
