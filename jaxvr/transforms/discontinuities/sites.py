"""TRANSITIONAL."""

from jaxvr.transforms.discontinuities.pointwise import ModelDiscontinuities

Sites = ModelDiscontinuities
