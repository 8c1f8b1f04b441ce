"""Seeded models whose means are known by quadrature in 64 bits, for checking derivatives.

A model is the sum or the product of two independent *terms*, each with one parameter. A term applies JAX functions to
a variate, tests for a rare event, or makes a discrete draw. A seed fixes the program. Each *case* of it has other
parameters and units, which are arguments, so that all its cases share one compilation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy import special
from scipy import stats

import jaxvr as vr
from jaxvr import ppf


def _among(x):
    return jnp.stack([x, 0.25 - x / 2, jnp.full_like(x, 0.5)])


def _matrix(x):
    return jnp.array([[x, 1.0], [0.5, 2.0]])


def _definite(x):
    return _matrix(x) @ _matrix(x).T + jnp.eye(2)


def _halvings(x):
    return lax.while_loop(lambda state: state[0] > 0.5, lambda state: (state[0] / 2, state[1] + 1), (abs(x), 0))[1]


@jax.custom_jvp
def _step_with_rule(x):
    return jnp.where(x > 0.25, x + 1, x)


_step_with_rule.defjvp(lambda primals, tangents: (_step_with_rule(*primals), tangents[0]))

# Functions of one number, from every family in JAX. None grows faster than a square.
FUNCTIONS = {
    "identity": lambda x: x,
    "tanh": jnp.tanh,
    "sin": jnp.sin,
    "softplus": jax.nn.softplus,
    "gelu": jax.nn.gelu,
    "erf": special.erf,
    "log_ndtr": special.log_ndtr,
    "gammaln": lambda x: special.gammaln(2 + jnp.tanh(x)),
    "i0e": special.i0e,
    "sinc": jnp.sinc,
    "logsumexp": lambda x: special.logsumexp(_among(x)),
    "abs": jnp.abs,
    "relu": jax.nn.relu,
    "maximum": lambda x: jnp.maximum(x, 0),
    "clip": lambda x: jnp.clip(x, -0.5, 1),
    "dead zone": lambda x: x - jnp.clip(x, -0.5, 0.5),
    "hard_tanh": jax.nn.hard_tanh,
    "elu": jax.nn.elu,
    "interp": lambda x: jnp.interp(x, jnp.array([-1.0, 0, 2]), jnp.array([1.0, -1, 0.5])),
    "median": lambda x: jnp.median(_among(x)),
    "cummax": lambda x: lax.cummax(_among(x)).sum(),
    "greater": lambda x: x > 0,
    "at least": lambda x: x >= 0,
    "equal": lambda x: x == 0,
    "as bool": lambda x: x.astype(bool),
    "isclose": lambda x: jnp.isclose(x, 0.25, rtol=0, atol=0.5),
    "band": lambda x: (x > -0.5) & ~(x > 0.75),
    "xor": lambda x: (x > -0.5) ^ (x > 0.75),
    "any": lambda x: (_among(x) > 0.75).any(),
    "where": lambda x: jnp.where(x < 0.25, x * x, 1 - x),
    "select": lambda x: jnp.select([x < -0.5, x < 0.5], [1.0, x], 2.0),
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "sign": jnp.sign,
    "signbit": lambda x: jnp.signbit(x - 0.125),
    "copysign": lambda x: jnp.copysign(1.5, x - 0.125),
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "trunc": jnp.trunc,
    "as int": lambda x: (2 * x).astype(jnp.int32),
    "remainder": lambda x: x % 0.75,
    "fmod": lambda x: jnp.fmod(x, 0.75),
    "floor_divide": lambda x: x // 0.75,
    "frexp": lambda x: jnp.frexp(1.25 + abs(x))[1],
    "isnan": lambda x: jnp.isnan(jnp.sqrt(x - 0.125)),
    "argmax": lambda x: jnp.argmax(_among(x)),
    "argsort": lambda x: jnp.argsort(_among(x))[1],
    "top_k": lambda x: lax.top_k(_among(x), 2)[1].sum(),
    "is the maximum": lambda x: _among(x)[0] == _among(x).max(),
    "searchsorted": lambda x: jnp.searchsorted(jnp.array([-1.0, 0, 0.5]), x),
    "histogram": lambda x: jnp.histogram(_among(x), jnp.array([-1.0, 0, 1]))[0][1],
    "gather": lambda x: jnp.array([1.0, -2, 0.5])[jnp.clip(x + 1, 0, 2).astype(jnp.int32)],
    "scatter": lambda x: jnp.zeros(2).at[(x > 0).astype(jnp.int32)].add(x + 1)[0],
    "cond": lambda x: lax.cond(x > 0.25, jnp.cos, lambda x: x - 1, x),
    "switch": lambda x: lax.switch(jnp.floor(x).astype(jnp.int32), [jnp.sin, jnp.cos, jnp.negative], x),
    "scan": lambda x: lax.scan(lambda total, y: (jnp.where(total < y, total + 1, y), None), 0 * x, _among(x))[0],
    "while": _halvings,
    "checkpoint": jax.checkpoint(lambda x: jnp.where(x > 0, x + 1, 0)),
    "custom_jvp": _step_with_rule,
    "arctan2": lambda x: jnp.arctan2(x - 0.125, -1.0),
    "complex log": lambda x: jnp.log(-1 + 1j * (x - 0.125)).imag,
    "fft": lambda x: abs(jnp.fft.fft(_among(x))[1]),
    "gammasgn": lambda x: special.gammasgn(0.9 * jnp.tanh(x - 0.125)),
    "uniform pdf": lambda x: jax.scipy.stats.uniform.pdf(x, -0.5, 1.25),
    "solve": lambda x: jnp.linalg.solve(_definite(x), jnp.ones(2))[0],
    "cholesky": lambda x: jnp.linalg.cholesky(_definite(x))[1, 0],
    "slogdet": lambda x: jnp.linalg.slogdet(_matrix(x))[0],
    "qr": lambda x: jnp.linalg.qr(_matrix(x - 0.125))[1][0, 0],
    "eigvalsh": lambda x: jnp.linalg.eigvalsh(_definite(x))[0],
}
# These are constant on an interval, so what follows them meets ties.
FLAT = ("relu", "maximum", "clip", "dead zone", "hard_tanh")
LAWS = {"uniform": stats.uniform, "normal": stats.norm, "exponential": stats.expon, "logistic": stats.logistic}
DRAWS = ("bernoulli", "poisson", "binomial", "categorical")
SOURCES = ("uniforms", "normals", "key")

# The edges of the quadrature's cells. Most discontinuities of the functions lie on one.
_EDGES = np.arange(-40 * 2**10, 40 * 2**10 + 1) / 2**10
_OUTCOMES = np.arange(40)


def _apply(name, x):
    return jnp.asarray(FUNCTIONS[name](x)).astype(x.dtype)


@functools.cache
def _mapped(name):
    return jax.jit(jax.vmap(functools.partial(_apply, name)))


def _tabulate(names):
    """The composition of the functions, at the middle of each cell."""
    with jax.enable_x64(True):
        x = (_EDGES[1:] + _EDGES[:-1]) / 2
        for name in names:
            x = _mapped(name)(x)
        return np.asarray(x)


@dataclasses.dataclass(frozen=True)
class Noise:
    """Independent random inputs, numbered from 0, from a vector of uniforms or normals or from a key."""

    source: str
    value: jax.Array

    def uniform(self, j):
        return self.value[j] if self.source == "uniforms" else special.ndtr(self.value[j])

    def variate(self, law, j):
        if self.source == "key":
            return getattr(random, law)(random.fold_in(self.value, j))
        return self.value[j] if self.source == "normals" else getattr(ppf, law)(self.value[j])

    def outcome(self, draw, j, p):
        if self.source == "key":
            key = random.fold_in(self.value, j)
            return {
                "bernoulli": lambda: random.bernoulli(key, p),
                "poisson": lambda: random.poisson(key, 4 * p),
                "binomial": lambda: random.binomial(key, 6.0, p),
                "categorical": lambda: random.categorical(key, jnp.log(jnp.stack([1 - p, p / 4, 3 * p / 4]))),
            }[draw]()
        u = self.uniform(j)
        return {
            "bernoulli": lambda: ppf.bernoulli(u, p),
            "poisson": lambda: ppf.poisson(u, 4 * p),
            "binomial": lambda: ppf.binomial(u, 6, p),
            "categorical": lambda: ppf.table(u, [0, 1, 2], jnp.stack([1 - p, p / 4, 3 * p / 4])),
        }[draw]()


class Term(NamedTuple):
    """A random function of a parameter t. ``value`` reads the inputs j and j + 1, and works in the given unit."""

    description: str
    value: Callable  # (noise, j, t, unit)
    mean: Callable  # (t), in 64 bits
    choose_parameter: Callable  # (generator), which gives t and the scale on which the mean changes with it


def _function_term(generator, law):
    """Functions of a variate that t shifts or scales, or of the larger of that and another."""
    names = [str(generator.choice(list(FUNCTIONS)))]
    if generator.random() < 0.3:
        names.insert(0, str(generator.choice(FLAT)))
    link = generator.choice(["shift", "scale", "larger"], p=[0.5, 0.25, 0.25])
    table = _tabulate(names)

    def value(noise, j, t, unit):
        x = noise.variate(law, j)
        x = t * x - 0.375 if link == "scale" else (unit * x + unit * (t - 1)) / unit
        if link == "larger":
            x = jnp.maximum(x, noise.variate(law, j + 1) - 0.625)
        for name in names:
            x = _apply(name, x)
        return x

    def mean(t):
        cdf = LAWS[law].cdf((_EDGES + 0.375) / t if link == "scale" else _EDGES + 1 - t)
        return table @ np.diff(cdf * LAWS[law].cdf(_EDGES + 0.625) if link == "larger" else cdf)

    description = f"{' of '.join(reversed(names))} ({law}, {link})"
    return Term(description, value, mean, lambda generator: (generator.uniform(0.3, 1.6), 1.0))


def _event_term(generator, law, source):
    """A variate beyond the threshold t, with a chance down to 10⁻⁹, and perhaps a second test in other units."""
    upper = generator.random() < 0.3
    joined = generator.random() < 0.5
    distribution = LAWS[law]

    def value(noise, j, t, unit):
        x = noise.variate(law, j)
        event = unit * x > unit * t if upper else unit * x < unit * t
        return event & (noise.variate(law, j + 1) < 0.5) if joined else event

    def mean(t):
        return (distribution.sf(t) if upper else distribution.cdf(t)) * (distribution.cdf(0.5) if joined else 1)

    def choose_parameter(generator):
        # In float32 a threshold cannot come nearer to 1 than this, and JAX's own draws have no tails much further out.
        is_limited = (upper and law == "uniform") or (source == "key" and (upper or law in ("normal", "logistic")))
        chance = 10 ** -generator.uniform(0.3, 6 if is_limited else 9)
        t = distribution.isf(chance) if upper else distribution.ppf(chance)
        return t, chance / distribution.pdf(t)

    description = f"{'upper' if upper else 'lower'} tail ({law}{', joined' if joined else ''})"
    return Term(description, value, mean, choose_parameter)


def _draw_term(generator):
    """A function of a discrete draw, whose chance t is sometimes tiny."""
    draw = str(generator.choice(DRAWS))

    def value(noise, j, t, unit):
        return jnp.cos(1.0 * noise.outcome(draw, j, t))

    def mean(t):
        masses = {
            "bernoulli": lambda: stats.bernoulli.pmf(_OUTCOMES, t),
            "poisson": lambda: stats.poisson.pmf(_OUTCOMES, 4 * t),
            "binomial": lambda: stats.binom.pmf(_OUTCOMES, 6, t),
            "categorical": lambda: np.pad([1 - t, t / 4, 3 * t / 4], (0, len(_OUTCOMES) - 3)),
        }[draw]()
        return masses @ np.cos(_OUTCOMES)

    def choose_parameter(generator):
        t = 10 ** -generator.uniform(2, 8) if generator.random() < 0.25 else generator.uniform(0.05, 0.9)
        return t, min(t, 0.1)

    return Term(f"{draw} draw", value, mean, choose_parameter)


class Case(NamedTuple):
    """Arguments for a model, with the true gradient in the first and a bound on that truth's own error."""

    parameters: np.ndarray
    units: np.ndarray
    gradient: np.ndarray
    error: np.ndarray


class GeneratedModel:
    """The program of one seed. ``model`` takes the parameters and the units of its two terms."""

    def __init__(self, seed):
        self.seed = seed
        generator = np.random.default_rng(seed)
        self.source = str(generator.choice(SOURCES))
        self.is_product = generator.random() < 0.5
        self.terms = [self._make_term(generator) for _ in range(2)]
        self.dim = None if self.source == "key" else 4
        wrap = {"uniforms": lambda f: f, "normals": functools.partial(vr.from_normals, dim=4), "key": vr.from_key}
        self.model = wrap[self.source](self._simulate)

    def _make_term(self, generator):
        law = "normal" if self.source == "normals" else str(generator.choice(list(LAWS)))
        kind = generator.random()
        if kind < 0.7:
            return _function_term(generator, law)
        return _event_term(generator, law, self.source) if kind < 0.85 else _draw_term(generator)

    def _combine(self, first, second):
        return (1 + first) * (1 + second) if self.is_product else first + second

    def _simulate(self, inputs, parameters, units):
        noise = Noise(self.source, inputs)
        return self._combine(*(1.0 * x.value(noise, 2 * j, parameters[j], units[j]) for j, x in enumerate(self.terms)))

    def case(self, number):
        """Arguments, and the gradient there by central differences of the quadrature."""
        generator = np.random.default_rng([self.seed, number])
        chosen, scales = np.transpose([term.choose_parameter(generator) for term in self.terms])
        parameters = chosen.astype(np.float32)
        units = np.float32(10.0 ** generator.choice([0, 0, -4, 4], 2))
        exact = parameters.astype(np.float64)
        means = np.array([term.mean(t) for term, t in zip(self.terms, exact, strict=True)])
        factors = 1 + means[::-1] if self.is_product else 1

        def differences(relative_step):
            steps = relative_step * scales
            rises = [x.mean(t + h) - x.mean(t - h) for x, t, h in zip(self.terms, exact, steps, strict=True)]
            return factors * np.array(rises) / (2 * steps)

        # Where the mean has a kink near the parameter the two steps disagree, and the error says so.
        gradient = differences(2**-9)
        return Case(parameters, units, gradient, 2 * abs(gradient - differences(2**-7)))

    def __str__(self):
        terms = (" × " if self.is_product else " + ").join(term.description for term in self.terms)
        return f"seed {self.seed}, on {self.source}: {terms}"
