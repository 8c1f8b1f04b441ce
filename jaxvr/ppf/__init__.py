"""Inverse distribution functions: ``ppf.name(u, parameters)`` turns a uniform into a variate.

Each rises with u, so it carries a sampler's dependence through to the model. Parameters have SciPy's
names and broadcast against u. Invalid ones raise ValueError when concrete and give NaN when traced.
Discrete variates come back as floats.
"""

from jaxvr.ppf.discrete import bernoulli, binomial, empirical, geometric, poisson, table
from jaxvr.ppf.distributions import from_scipy
from jaxvr.ppf.elementary import exponential, logistic, lognormal, normal, pareto, triangular, uniform, weibull
from jaxvr.ppf.inverted import beta, gamma, student
from jaxvr.ppf.paths import brownian
from jaxvr.ppf.truncated import truncnorm

__all__ = [
    "bernoulli", "beta", "binomial", "brownian", "empirical", "exponential", "from_scipy", "gamma", "geometric",
    "logistic", "lognormal", "normal", "pareto", "poisson", "student", "table", "triangular", "truncnorm", "uniform",
    "weibull",
]  # fmt: skip
