"""The pilot of ``adapt``: rounds of the cross-entropy method, each sampling where the earlier ones found the value."""

from typing import NamedTuple

import numpy as np

from jaxvr.adaptive.importance import fitting
from jaxvr.adaptive.importance.change_of_variables import HouseholderRotation
from jaxvr.adaptive.importance.evaluator import ModelEvaluator
from jaxvr.adaptive.importance.mixtures import Mixture, pooled_log_ratio

ROUNDS = 4


class PilotSample(NamedTuple):
    """The points of all the rounds so far, in order. The first round is from the standard normal."""

    z: np.ndarray
    weights: np.ndarray  # likelihood ratios back to the standard normal
    values: np.ndarray  # (output − baseline) / scale, with shape (points, outputs)
    gradients: np.ndarray  # of a sum of the scaled outputs with random signs
    baselines: np.ndarray
    scales: np.ndarray  # the root mean square of each output about its baseline

    @property
    def magnitudes(self) -> np.ndarray:
        return np.linalg.norm(self.values, axis=1)

    @property
    def target_weights(self) -> np.ndarray:
        """Weights toward the best proposal, whose density is proportional to the standard normal's × |value|."""
        return self.weights * self.magnitudes

    def before_rotation(self, rotation: HouseholderRotation | None) -> np.ndarray:
        """Return the points that this rotation takes to the pilot's."""
        return self.z if rotation is None else rotation.invert(self.z)


class _Round(NamedTuple):
    z: np.ndarray
    values: np.ndarray
    gradients: np.ndarray


def run_pilot(evaluator: ModelEvaluator, round_size: int) -> PilotSample:
    """Run all the rounds, and pool their points."""
    generator = evaluator.generator
    outputs = evaluator.layout.p
    proposals = [Mixture.centred(evaluator.dim)]
    rounds: list[_Round] = []
    output_scales = np.ones(outputs)
    while True:
        z = proposals[-1].sample(generator, round_size)
        signs = generator.choice([-1, 1], (round_size, outputs))
        rounds.append(_Round(z, *evaluator.values_and_gradients(z, signs / output_scales)))
        pilot = _pool_rounds(rounds, proposals)
        if len(rounds) == ROUNDS:
            return pilot
        if outputs > 1 and len(rounds) == 1:
            # The first gradients mixed outputs of unknown scales, so the largest output would swamp the others.
            output_scales = pilot.scales
            rounds[0] = rounds[0]._replace(gradients=np.zeros_like(pilot.gradients))
        proposals.append(_next_proposal(generator, pilot, len(rounds)).with_defensive_component())


def _pool_rounds(rounds: list[_Round], proposals: list[Mixture]) -> PilotSample:
    z, values, gradients = map(np.concatenate, zip(*rounds, strict=True))
    weights = len(rounds) * np.exp(-pooled_log_ratio(proposals, z))
    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    baselines = _find_baselines(values[: len(rounds[0].z)])
    values = values - baselines
    scales = np.sqrt(weights @ values**2 / len(z))
    scales = np.where(scales > 0, scales, 1)
    return PilotSample(z, weights, values / scales, gradients, baselines, scales)


def _find_baselines(values: np.ndarray) -> np.ndarray:
    """Return the level that each output keeps close to, as a chance of survival does to 1, or else 0.

    What matters then is where the output departs from that level. The weight, as a control, removes the level itself.
    """
    median = np.median(values, 0)
    return np.where(abs(values - median).mean(0) < 0.1 * abs(median), median, 0)


def _next_proposal(generator: np.random.Generator, pilot: PilotSample, rounds_done: int) -> Mixture:
    dim = pilot.z.shape[1]
    widening = min(1, 4 / dim**0.5)  # in many dimensions, a small change of scale already makes the weights uneven
    target_weights = pilot.target_weights
    if not target_weights.any():  # nothing but zeros has been seen, so look further out
        return Mixture.centred(dim, 1 + rounds_done * widening)
    mixture = fitting.select_mixture(generator, pilot.z, fitting.temper(target_weights), allow_narrow=True)
    mixture = fitting.explore_outliers(generator, mixture, pilot.z, pilot.magnitudes / target_weights.mean())
    return mixture.with_exploration(Mixture.centred(dim, 1 + widening))
