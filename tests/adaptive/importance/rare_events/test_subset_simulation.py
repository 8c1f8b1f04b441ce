import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr as vr
from jaxvr.adaptive.importance.evaluator import ModelEvaluator
from jaxvr.adaptive.importance.rare_events.levels import Level
from jaxvr.adaptive.importance.rare_events.subset_simulation import SubsetDesign, simulate_subsets


def repeats_of(score, step_size, design):
    evaluator = ModelEvaluator(np.random.default_rng(0), vr.from_normals(score, dim=4), None, ())
    estimates = simulate_subsets(evaluator, [Level(0.5, step_size), Level(1.3, step_size)], 2.0, design).estimates
    assert evaluator.spent == 3 * design.lanes * design.chain_length
    return estimates


@pytest.mark.parametrize("step_size", [0.02, 0.5])
def test_it_is_unbiased_with_few_chains_that_barely_mix_and_often_die_out(step_size, bits):
    estimates = repeats_of(lambda z: z.sum() / 2, step_size, SubsetDesign(repeats=20_000, chains=3, chain_length=4))
    assert 0.05 < np.mean(estimates == 0) < 0.95
    assert abs(estimates.mean() - stats.norm.sf(2)) < 4 * stats.sem(estimates) < 0.1 * stats.norm.sf(2)


def test_a_score_that_is_nan_somewhere_is_not_passed_over():
    estimates = repeats_of(lambda z: jnp.where(z[0] > 2, jnp.nan, z.sum() / 2), 0.5, SubsetDesign(8, 16, 10))
    assert np.isnan(estimates).any()


@pytest.mark.parametrize("dim", [2, 1000, 10**5])
@pytest.mark.parametrize("budget", [40_000, 2**18, 10**9])
def test_a_design_spends_nearly_all_of_its_budget(budget, dim):
    design = SubsetDesign.within(budget, 7, dim)
    assert 0.9 * budget < 7 * design.lanes * design.chain_length <= budget
    assert SubsetDesign.within(budget // 10**5, 7, dim) is None
