"""Variance reduction and simulation output analysis in pure JAX."""

from jaxvr import models, plot, ppf
from jaxvr.adaptive.advise import advise
from jaxvr.adaptive.controls.martingales import martingale_controls
from jaxvr.adaptive.controls.polynomial import polynomial_controls
from jaxvr.adaptive.controls.stein import stein_controls
from jaxvr.adaptive.importance.adapt import adapt
from jaxvr.adaptive.importance.probability import probability
from jaxvr.adaptive.tuning.tune import shifted_normal, tune
from jaxvr.inputs.keys import from_key
from jaxvr.inputs.normals import from_normals
from jaxvr.lanes.calls import backend
from jaxvr.sampling.samplers import Antithetic, Independent, LatinHypercube, Reflections, Rotation, Sampler, Traits
from jaxvr.sampling.sobol import Sobol
from jaxvr.stats.data import optimal_alpha, summarize
from jaxvr.stats.layout import Controlled, Weighted
from jaxvr.stats.merging import merge
from jaxvr.stats.result import Estimate
from jaxvr.steady.replicate import replicate
from jaxvr.steady.series import steady_state
from jaxvr.steady.timed import Event, replicate_timed
from jaxvr.steady.trajectories import trajectories
from jaxvr.steady.transient import Transient
from jaxvr.steady.warmup import mser, welch
from jaxvr.storage import load, save
from jaxvr.terminating.compare import compare, decompose
from jaxvr.terminating.estimate import estimate, uniforms
from jaxvr.terminating.gradient import gradient
from jaxvr.terminating.multilevel import multilevel
from jaxvr.terminating.quantile import quantile, shortfall
from jaxvr.terminating.select import select
from jaxvr.terminating.until import estimate_until

__all__ = [
    "Antithetic", "Controlled", "Estimate", "Event", "Independent", "LatinHypercube", "Reflections", "Rotation",
    "Sampler", "Sobol", "Traits", "Transient", "Weighted", "adapt", "advise", "backend", "compare", "decompose",
    "estimate", "estimate_until", "from_key", "from_normals", "gradient", "load", "martingale_controls", "merge",
    "models", "mser", "multilevel", "optimal_alpha", "plot", "polynomial_controls", "ppf", "probability", "quantile",
    "replicate", "replicate_timed", "save", "select", "shifted_normal", "shortfall", "steady_state", "stein_controls",
    "summarize", "trajectories", "tune", "uniforms", "welch",
]  # fmt: skip
