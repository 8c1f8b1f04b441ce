"""What is known of JAX's own composite functions, beyond the primitives that they are made of."""

import collections
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.scipy import special

from jaxvr.jaxpr import primitives
from jaxvr.jaxpr.interpreter import Enclosing
from jaxvr.jaxpr.jaxprs import Atom
from jaxvr.jaxpr.origins import FunctionSet

_SPECIAL_FUNCTIONS = """
    beta betainc betaln digamma entr erfcx exp1 expi expn factorial fresnel gamma hyp1f1 hyp2f1 i0 i1 kl_div log_ndtr
    logit multigammaln ndtr ndtri poch polygamma rel_entr sici spence xlog1py xlogy zeta
"""

# These choose between formulas or pivots, but their results are continuous away from their poles.
_CONTINUOUS = FunctionSet(
    *(getattr(special, name, None) for name in _SPECIAL_FUNCTIONS.split()),
    jnp.i0,
    jnp.sinc,
    jnp.linalg.det,
    jnp.linalg.inv,
    jnp.linalg.pinv,
    jnp.linalg.solve,
    jax.scipy.linalg.det,
    jax.scipy.linalg.expm,
    jax.scipy.linalg.inv,
    jax.scipy.linalg.solve,
)
_SLOGDET = FunctionSet(jnp.linalg.slogdet)

# Between a maximum and the subtraction of it, these only reshape it or guard against an infinite one.
_GUARDS = ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "max", "select_n")


def is_continuous(eqn: JaxprEqn, enclosing: Iterable[Enclosing]) -> bool:
    """Whether an equation is part of one of JAX's functions that are continuous whatever their branches."""
    return _CONTINUOUS.wrote(eqn, enclosing)


def continuous_results(call: JaxprEqn, enclosing: Iterable[Enclosing]) -> range:
    """Return which results of an equation that cannot be taken apart are known to be continuous."""
    if is_continuous(call, enclosing):
        return range(len(call.outvars))
    is_slogdet = _SLOGDET.wrote(call, enclosing) and len(call.outvars) == 2
    return range(1, 2) if is_slogdet else range(0)  # The logarithm is continuous, and the sign is not.


class Dataflow:
    """The equation that makes each variable of one jaxpr, and those that read it."""

    def __init__(self, jaxpr: Jaxpr):
        self._producers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
        self._readers: dict[Var, list[JaxprEqn]] = collections.defaultdict(list)
        for eqn in jaxpr.eqns:
            for atom in eqn.invars:
                if not isinstance(atom, Literal):
                    self._readers[atom].append(eqn)

    def producer(self, atom: Atom) -> JaxprEqn | None:
        return None if isinstance(atom, Literal) else self._producers.get(atom)

    def readers(self, var: Var) -> list[JaxprEqn]:
        return self._readers[var]


def only_steadies_arithmetic(stop: JaxprEqn, dataflow: Dataflow) -> bool:
    """Whether a ``stop_gradient`` is a numerical device, and no part of anyone's estimator of a derivative.

    These are known by their shape, since users and other libraries write them too:

    - the maximum that a softmax or a logsumexp subtracts;
    - ``select(taken, x, stop_gradient(x))``, with which ``vmap`` keeps a branch that is not taken out of a gradient;
    - the operand of a callback or of ``nextafter``, which JAX cannot differentiate.
    """
    readers = dataflow.readers(stop.outvars[0])

    def needs_it(reader: JaxprEqn) -> bool:
        name = primitives.name_of(reader)
        chooses_same_value = name == "select_n" and any(atom is stop.invars[0] for atom in reader.invars[1:])
        return chooses_same_value or name == "nextafter" or primitives.is_callback(reader)

    if readers and all(map(needs_it, readers)):
        return True
    return _is_maximum(stop.invars[0], dataflow) and _is_subtracted(stop.outvars[0], dataflow)


def _is_maximum(atom: Atom, dataflow: Dataflow) -> bool:
    producer = dataflow.producer(atom)
    if producer is None:
        return False
    name = primitives.name_of(producer)
    passes_it_on = name in _GUARDS or primitives.is_call(producer)
    return name == "reduce_max" or (passes_it_on and any(_is_maximum(x, dataflow) for x in producer.invars))


def _is_subtracted(var: Var, dataflow: Dataflow) -> bool:
    for reader in dataflow.readers(var):
        name = primitives.name_of(reader)
        if name == "sub" and reader.invars[1] is var:
            return True
        if name in _GUARDS and _is_subtracted(reader.outvars[0], dataflow):
            return True
    return False


def is_stopped(var: Var, dataflow: Dataflow) -> bool:
    """Whether a maximum goes straight into a ``stop_gradient``."""
    for reader in dataflow.readers(var):
        name = primitives.name_of(reader)
        passes_it_on = name in _GUARDS or primitives.is_call(reader)
        if name == "stop_gradient" or (passes_it_on and any(is_stopped(x, dataflow) for x in reader.outvars)):
            return True
    return False
