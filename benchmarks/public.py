"""Public simulators, as they are installed: the back end, the speed ÷ that of jit(vmap), and the best gain."""

from functools import partial

import blackjax
import diffrax
import gymnax
import jax
import jax.numpy as jnp
import jsmfsb
import numpyro
import pgx
from numpyro.distributions import Normal

import jaxvr as vr
from benchmarks.timing import check_agreement, race

KEY = jax.random.key(0)


def episode(name, steps):
    """The return of a random policy."""
    environment, settings = gymnax.make(name)

    def simulate(key):
        def step(state, key):
            choice, move = jax.random.split(key)
            action = environment.action_space(settings).sample(choice)
            _, state, reward, done, *_ = environment.step(move, state, action, settings)
            return state, reward * (1 - done)

        start, rest = jax.random.split(key)
        return jax.lax.scan(step, environment.reset(start, settings)[1], jax.random.split(rest, steps))[1].sum()

    return simulate


def epidemic(method, **options):
    model = jsmfsb.models.sir()
    step = getattr(model, method)(**options)
    return lambda key: 1.0 * step(key, 1.0 * model.m, 0.0, 5.0)[1]


def particle_filter():
    """The log likelihood of 10 observations of a random walk, with 32 particles."""
    data = jnp.column_stack([jnp.arange(1.0, 11), jnp.sin(jnp.arange(10.0))])
    likelihood = jsmfsb.pf_marginal_ll(
        32,
        lambda key, t, theta: jax.random.normal(key, (1,)),
        0.0,
        lambda key, x, t, span, theta: x + theta * jax.random.normal(key, (1,)),
        lambda x, t, y, theta: jax.scipy.stats.norm.logpdf(y[0], x[0]),
        data,
    )
    return lambda key: likelihood(key, 0.5)


def hamiltonian(key):
    kernel = blackjax.hmc(lambda x: -(x @ x) / 2, 0.3, jnp.ones(3), 5)
    end = jax.lax.scan(
        lambda x, key: (kernel.step(key, x)[0], None), kernel.init(jnp.ones(3)), jax.random.split(key, 4)
    )[0]
    return end.position.sum()


def game():
    """What the first player wins at noughts and crosses, if both play at random."""
    environment = pgx.make("tic_tac_toe")

    def simulate(key):
        def move(state, key):
            state = environment.step(state, jax.random.categorical(key, jnp.log(state.legal_action_mask)))
            return state, state.rewards[first]

        start, rest = jax.random.split(key)
        first = (state := environment.init(start)).current_player
        return jax.lax.scan(move, state, jax.random.split(rest, 9))[1].sum()

    return simulate


def euler(key):
    noise = diffrax.ControlTerm(lambda t, y, _: jnp.eye(2), diffrax.UnsafeBrownianPath((2,), key))
    terms, options = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: -y), noise), {"adjoint": diffrax.ForwardMode()}
    return jnp.exp(diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / 16, jnp.ones(2), **options).ys[0, 0] / 4)


def solved(key):
    tree = diffrax.VirtualBrownianTree(0, 1, tol=0.02, shape=(), key=key)
    terms = diffrax.MultiTerm(diffrax.ODETerm(_drift), diffrax.ControlTerm(_noise, tree))
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / 16, 1.0, max_steps=16).ys[0]


def _drift(t, y, args):
    return 0.05 * y


def _noise(t, y, args):
    return 0.2 * y


def two_levels(key):
    with numpyro.handlers.seed(rng_seed=key):
        centre = numpyro.sample("centre", Normal(0, 0.3))
        return jnp.exp(numpyro.sample("effect", Normal(centre, 0.2), sample_shape=(4,))).mean()


def plain(simulate, n, key):
    x = jax.vmap(simulate)(jax.random.split(key, n))
    return x.mean(), x.std() / n**0.5


def twenty(draw):
    return lambda key: jax.lax.map(draw, jax.random.split(key, 20)).sum() * 1.0


def back_end(run):
    try:
        with vr.backend("native"):
            run()
    except NotImplementedError:
        return "portable"
    return "native"


def main():
    simulators = {
        "gymnax, CartPole": (episode("CartPole-v1", 50), 2**16),
        "gymnax, Pendulum": (episode("Pendulum-v1", 50), 2**16),
        "jsmfsb, Gillespie": (epidemic("step_gillespie"), 2**17),
        "jsmfsb, tau-leaping": (epidemic("step_poisson", dt=0.25), 2**16),
        "jsmfsb, particle filter": (particle_filter(), 2**15),
        "BlackJAX, HMC": (hamiltonian, 2**20),
        "pgx, tic-tac-toe": (game(), 2**18),
        "Diffrax, Euler": (euler, 2**20),
        "Diffrax, Brownian tree": (solved, 2**17),
        "NumPyro, two levels": (two_levels, 2**22),
        "20 beta draws": (twenty(lambda key: jax.random.beta(key, 2.0, 0.7)), 2**15),
        "20 t draws": (twenty(lambda key: jax.random.t(key, 5.0)), 2**15),
        "20 gamma draws": (twenty(lambda key: jax.random.gamma(key, 4.0)), 2**15),
        "20 Poisson draws": (twenty(lambda key: jax.random.poisson(key, 4.0)), 2**15),
    }
    for name, (simulate, n) in simulators.items():
        ours = partial(vr.estimate, KEY, vr.from_key(simulate), n=n)
        timings = race({"jaxvr": ours, "plain": partial(jax.jit(partial(plain, simulate, n)), KEY)}, rounds=2)
        check_agreement(timings)
        samplers = {"pairs": vr.Antithetic(), "Sobol": vr.Sobol()}
        gain, best = max((float(ours(n=2**15, sampler=x).variance_reduction), label) for label, x in samplers.items())
        ratio = timings["plain"].seconds / timings["jaxvr"].seconds
        print(f"  {name:26}{back_end(ours):>10}{ratio:8.1f}{gain:10,.1f} by {best}", flush=True)
