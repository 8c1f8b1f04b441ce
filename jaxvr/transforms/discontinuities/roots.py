"""TRANSITIONAL."""

from jaxvr.transforms.discontinuities.search.roots import tolerance as tolerance
