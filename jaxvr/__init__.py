"""Variance reduction and simulation output analysis in pure JAX."""

from jaxvr import ppf
from jaxvr.sampling.samplers import Antithetic, Independent, LatinHypercube, Reflections, Rotation, Sampler
from jaxvr.sampling.sobol import Sobol
from jaxvr.stats.data import optimal_alpha, summarize
from jaxvr.stats.layout import Controlled, Weighted
from jaxvr.stats.merging import merge
from jaxvr.stats.result import Estimate
from jaxvr.terminating.compare import compare, decompose
from jaxvr.terminating.estimate import estimate, uniforms
from jaxvr.terminating.until import estimate_until
