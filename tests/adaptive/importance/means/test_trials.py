"""A trial on the host stands for the run that it spares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.adaptive.importance.change_of_variables import AdaptedModel, HouseholderRotation
from jaxvr.adaptive.importance.evaluator import ModelEvaluator, split_search_key
from jaxvr.adaptive.importance.means.trials import run_trial
from jaxvr.adaptive.importance.mixtures import Mixture
from jaxvr.estimands.mean.estimand import Mean
from jaxvr.estimands.protocol import answer
from tests.support import assert_near

MIXTURE = Mixture(
    np.array([0.3, 0.7]), np.array([[1.0, 0], [-0.5, 0.2]]), np.array([[1.0, 1], [0.8, 1.2]])
).with_defensive_component()
ROTATION = HouseholderRotation.onto(np.array([[0.6, 0.8]]))


@pytest.mark.parametrize("sampler", [vr.Sobol(), vr.Antithetic(), vr.LatinHypercube(128)], ids=str)
def test_it_has_the_mean_and_the_error_of_a_run(key, sampler):
    def model(u):
        value = {"growth": jnp.exp(u.sum()), "hit": u[0] < u[1]}
        return vr.Controlled(vr.Weighted(value, jnp.log(2 * u[0])), u[1], 0.5)

    adapted = AdaptedModel(jax.tree_util.Partial(model), ROTATION, MIXTURE, 2, add_controls=True)
    trial = answer(Mean(), run_trial(ModelEvaluator(split_search_key(key)[0], model, 2, ()), adapted, sampler, 4096))
    run = vr.estimate(key, adapted, n=4096, sampler=sampler)
    for name, truth in {"growth": 2 * (np.e - 1), "hit": 1 / 3}.items():
        assert abs(trial.mean[name] - truth) < 4 * trial.stderr[name]
        assert abs(np.log(trial.stderr[name] / run.stderr[name])) < 4 / 30**0.5  # of two spreads of 32 groups


def test_pairs_keep_their_gain_on_draws_with_no_coordinate(key):
    def simulate(key):
        return jax.lax.fori_loop(0, 9000, lambda i, x: x + jax.random.uniform(jax.random.fold_in(key, i)), 0.0) / 9000

    model = vr.from_key(simulate)
    evaluator = ModelEvaluator(split_search_key(key)[0], model, None, (), hide_seeds=True)
    plain = AdaptedModel(model, None, None, evaluator.dim + evaluator.seeds, seeds=evaluator.seeds)
    trial = answer(Mean(), run_trial(evaluator, plain, vr.Antithetic(), 128))
    assert evaluator.seeds and trial.variance_reduction > 100
    assert_near(trial, 0.5, 1e-5)
