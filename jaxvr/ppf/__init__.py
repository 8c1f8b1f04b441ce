"""Inverse distribution functions: ``ppf.name(u, parameters)`` turns a uniform into a variate.

Each rises with u, so it carries a sampler's dependence through to the model. Parameters have SciPy's
names and broadcast against u. Invalid ones raise ValueError when concrete and give NaN when traced.
Every variate, a discrete one too, is a float in the working precision.
"""

from jaxvr.ppf.continuous.brownian import brownian
from jaxvr.ppf.continuous.closed_form import (
    exponential,
    logistic,
    lognormal,
    normal,
    pareto,
    triangular,
    uniform,
    weibull,
)
from jaxvr.ppf.continuous.numerical import beta, gamma, student
from jaxvr.ppf.continuous.truncated import truncnorm
from jaxvr.ppf.discrete.distributions import bernoulli, binomial, empirical, geometric, poisson, table
from jaxvr.ppf.tables.from_scipy import from_scipy

__all__ = [
    "bernoulli", "beta", "binomial", "brownian", "empirical", "exponential", "from_scipy", "gamma", "geometric",
    "logistic", "lognormal", "normal", "pareto", "poisson", "student", "table", "triangular", "truncnorm", "uniform",
    "weibull",
]  # fmt: skip
