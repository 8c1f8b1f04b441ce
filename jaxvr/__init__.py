"""Variance reduction and simulation output analysis in pure JAX."""

from jaxvr import models, plot, ppf
from jaxvr.adaptive.advise import Advice, advise
from jaxvr.adaptive.controls.martingale.learning import MartingaleControls, martingale_controls
from jaxvr.adaptive.controls.polynomial import polynomial_controls
from jaxvr.adaptive.controls.stein import stein_controls
from jaxvr.adaptive.importance.means.adapt import Adaptation, adapt
from jaxvr.adaptive.importance.rare_events.probability import probability
from jaxvr.adaptive.tuning.shifted_normal import shifted_normal
from jaxvr.adaptive.tuning.tune import Tuning, tune
from jaxvr.estimands.comparisons.decomposition import Decomposition, decompose
from jaxvr.estimands.comparisons.difference import compare
from jaxvr.estimands.comparisons.selection import Selection, select
from jaxvr.estimands.derivatives.calls import gradient, hessian
from jaxvr.estimands.mean.fixed_size import estimate, uniforms
from jaxvr.estimands.mean.in_hand import optimal_alpha, steady_state, summarize
from jaxvr.estimands.mean.replications import replicate, replicate_timed
from jaxvr.estimands.mean.sequential import estimate_until
from jaxvr.estimands.merging import merge
from jaxvr.estimands.multilevel.allocation import multilevel
from jaxvr.estimands.quantiles.quantile import quantile, shortfall
from jaxvr.lanes.settings import backend
from jaxvr.sampling.samplers import Antithetic, Independent, LatinHypercube, Reflections, Rotation, Sampler, Traits
from jaxvr.sampling.sobol import Sobol
from jaxvr.sources.long_run.events import Event
from jaxvr.sources.long_run.simulation import LongRun
from jaxvr.sources.long_run.trajectories import trajectories
from jaxvr.sources.warmup.transient import Allocation, Transient
from jaxvr.sources.warmup.truncation import mser, welch
from jaxvr.stats.records.outputs import Controlled, Unnormalized, Weighted
from jaxvr.stats.results.multilevel_result import Multilevel
from jaxvr.stats.results.result import Estimate
from jaxvr.storage import load, save
from jaxvr.transforms.keys.simulator import from_key
from jaxvr.transforms.normals import from_normals

__all__ = [
    "Adaptation", "Advice", "Allocation", "Antithetic", "Controlled", "Decomposition", "Estimate", "Event",
    "Independent", "LatinHypercube", "LongRun", "MartingaleControls", "Multilevel", "Reflections", "Rotation",
    "Sampler", "Selection", "Sobol", "Traits", "Transient", "Tuning", "Unnormalized", "Weighted", "adapt", "advise",
    "backend", "compare", "decompose", "estimate", "estimate_until", "from_key", "from_normals", "gradient", "hessian",
    "load", "martingale_controls", "merge", "models", "mser", "multilevel", "optimal_alpha", "plot",
    "polynomial_controls", "ppf", "probability", "quantile", "replicate", "replicate_timed", "save", "select",
    "shifted_normal", "shortfall", "steady_state", "stein_controls", "summarize", "trajectories", "tune", "uniforms",
    "welch",
]  # fmt: skip
