"""On generated models, ``gradient`` agrees with quadrature or says that it may be wrong."""

import pytest

from experiments.generated_gradients import Verdict, judge
from experiments.generated_models import GeneratedModel

SEEDS = [
    *(pytest.param(seed, marks=pytest.mark.long) for seed in range(8)),
    *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 48)),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_wrong_gradient_goes_unflagged(seed):
    generated = GeneratedModel(seed)
    for number in range(3):
        verdict, details = judge(generated, number)
        assert verdict is not Verdict.SILENT_MISS, f"{generated}: {details}"
