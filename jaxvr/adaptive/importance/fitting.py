"""Fitting a mixture of normals to weighted points, on the host.

Points z have shape (points, dim). An ``efficiency`` is the number of independent points that each one is worth, which
is below 1 for the points of a Markov chain.
"""

import numpy as np
from scipy import special

from jaxvr.adaptive.importance.mixtures import Mixture

MIN_EFFECTIVE_SIZE = 30  # of weights that can be fitted to as they are
_EM_ITERATIONS = 12
_NARROW_INFLATION = 1.6  # of a narrow component's variance: a peak is not quite normal, and its tails get the weights
_SIGNIFICANT = 3.0  # standard errors by which a mean must differ from 0, or a variance from 1, to escape shrinkage
_MAX_PATCHES = 64  # small components that may be added where the mixture is too thin
_PATCH_SHARE = 0.02
_UNCOVERED = 20  # times the usual weight, for a point of an event to count as uncovered
_HUGE = 100  # times the mean, for a weighted value to count as huge


def effective_size(weights: np.ndarray) -> np.ndarray:
    """Return Kish's effective sample size (Σw)²/Σw², along the first axis."""
    return weights.sum(0) ** 2 / np.maximum((weights**2).sum(0), 1e-300)


def temper(weights: np.ndarray) -> np.ndarray:
    """Raise weights that are too uneven to fit to a power below 1."""
    for power in (1, 0.5, 0.25):
        tempered = weights**power
        if effective_size(tempered) > MIN_EFFECTIVE_SIZE:
            return tempered
    return weights**0.1


def _shrink(estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Shrink each row toward zero by the rule of James and Stein (1961), except entries that are significant alone.

    In many dimensions, the noise in a fitted mean would otherwise add more variance than the fit removes.
    """
    squared_scores = (estimates / errors) ** 2
    significant = squared_scores > _SIGNIFICANT**2 + 2 * np.log(estimates.shape[1])
    count = (~significant).sum(1, keepdims=True)
    total = np.where(significant, 0, squared_scores).sum(1, keepdims=True)
    factor = np.maximum(1 - count / np.maximum(total, 1e-300), 0)
    return estimates * np.where(significant, 1, factor)


def _maximize(z: np.ndarray, responsibilities: np.ndarray, allow_narrow: bool, efficiency: float) -> Mixture:
    """Take the M step of EM, from weights of shape (points, components). Empty components are dropped."""
    responsibilities = responsibilities[:, responsibilities.sum(0) > 1e-4 * responsibilities.sum()]
    mass = responsibilities.sum(0)[:, None]
    size = np.maximum(efficiency * effective_size(responsibilities)[:, None], 1)
    means = responsibilities.T @ z / mass
    scatter = size * np.maximum(responsibilities.T @ (z * z) / mass - means**2, 0)
    # A variance from a few points is far too small, so it is drawn toward 1. The pull on a narrow one fades sooner.
    variances = (scatter + 2 / size) / size if allow_narrow else (scatter + 2) / (size + 2)
    means = _shrink(means, np.sqrt(variances / size))
    if allow_narrow:
        log_variances = np.log(_NARROW_INFLATION * variances) - np.log(_NARROW_INFLATION) * (variances > 0.8)
        scales = np.exp(_shrink(log_variances, np.sqrt(2 / size)) / 2)
    else:
        scales = np.broadcast_to(np.sqrt(np.maximum(variances.mean(1, keepdims=True), 1)), means.shape)
    return Mixture(mass[:, 0] / mass.sum(), means, scales)


def fit_mixture(
    generator: np.random.Generator,
    z: np.ndarray,
    weights: np.ndarray,
    components: int,
    *,
    allow_narrow: bool,
    efficiency: float = 1,
) -> Mixture:
    """Fit a mixture of at most so many components by EM, from centres that are chosen as in k-means++.

    Without ``allow_narrow``, each component has one scale, of at least 1. That suits an event that extends to infinity,
    where a narrower component could give the weights an infinite variance.
    """
    weights = weights / weights.sum()
    distances = np.full((1, len(z)), np.inf)  # squared, to each centre; the first row stands for having none yet
    for _ in range(components):
        odds = np.sqrt(weights) * np.minimum(distances.min(0), 1e30) ** 2
        if odds.any():
            centre = z[generator.choice(len(z), p=odds / odds.sum())]
            distances = np.vstack([distances, ((z - centre) ** 2).sum(1)])
    is_nearest = (distances[1:] == distances.min(0)).T
    mixture = _maximize(z, weights[:, None] * is_nearest, allow_narrow, efficiency)
    for _ in range(_EM_ITERATIONS if components > 1 else 0):
        responsibilities = weights[:, None] * special.softmax(mixture.component_log_ratios(z), 1)
        mixture = _maximize(z, responsibilities, allow_narrow, efficiency)
    return mixture


def select_mixture(
    generator: np.random.Generator, z: np.ndarray, weights: np.ndarray, *, allow_narrow: bool, efficiency: float = 1
) -> Mixture:
    """Fit a mixture with the number of components that best predicts the later half of the points from the earlier."""
    z = z[weights > 0]
    weights = weights[weights > 0]
    half = len(z) // 2
    best_count = 1
    best_score = -np.inf
    for count in (1, 2, 4, 8, 16, 32):
        if not efficiency * effective_size(weights) > 10 * count or count > 8 * best_count:
            break
        candidate = fit_mixture(
            generator, z[:half], weights[:half], count, allow_narrow=allow_narrow, efficiency=efficiency
        )
        held_out_log_ratio = candidate.with_defensive_component().log_ratio(z[half:])
        score = np.average(held_out_log_ratio, weights=weights[half:]) - 0.02 * np.log2(count)
        if score > best_score:
            best_count = count
            best_score = score
    return fit_mixture(generator, z, weights, best_count, allow_narrow=allow_narrow, efficiency=efficiency)


def cover_event(generator: np.random.Generator, z: np.ndarray, weights: np.ndarray, efficiency: float = 1) -> Mixture:
    """Fit a mixture that leaves none of these points of an event far from every component.

    The likelihood barely changes if a region with a hundredth of the event is left out. But a sample that misses the
    region is that much too low, and cannot tell. So patches are added where the points' shares of the variance are
    largest.
    """
    mixture = select_mixture(generator, z, weights, allow_narrow=False, efficiency=efficiency).with_spanning_component()
    z = z[weights > 0]
    weights = weights[weights > 0] / weights.sum()
    log_weights = np.log(weights)
    log_ratio = mixture.log_ratio(z)
    patches = []
    for _ in range(_MAX_PATCHES):
        variance_shares = special.softmax(log_weights - log_ratio)
        if variance_shares[variance_shares > _UNCOVERED * weights].sum() < 1e-4:
            break
        patch = _fit_patch(z, variance_shares, log_ratio)
        patches.append(patch)
        log_ratio = np.logaddexp(log_ratio, patch.log_ratio(z))
    return Mixture.join(mixture, *patches)


def cover_large_values(mixture: Mixture, z: np.ndarray, weights: np.ndarray, magnitudes: np.ndarray) -> Mixture:
    """Add patches where a weighted value would be huge, and return the mixture ready to sample from.

    Args:
        mixture: the fitted mixture.
        z: the pilot's points.
        weights: their likelihood ratios back to the standard normal.
        magnitudes: the size of the model's value at each.
    """
    mixture = mixture.with_wide_copies()
    mean = np.mean(weights * magnitudes)
    z, weights, magnitudes = (array[magnitudes > 0] for array in (z, weights, magnitudes))
    for _ in range(_MAX_PATCHES // 8):
        log_ratio = mixture.with_defensive_component().log_ratio(z)
        weighted_values = magnitudes * np.exp(-log_ratio) / mean
        is_huge = weighted_values > _HUGE
        variance_terms = weights * magnitudes * weighted_values
        if variance_terms[is_huge].sum() < 0.1 * variance_terms.sum():
            break
        mixture = Mixture.join(mixture, _fit_patch(z, variance_terms * is_huge, log_ratio))
    return mixture.with_defensive_component()


def explore_outliers(
    generator: np.random.Generator, mixture: Mixture, z: np.ndarray, relative_magnitudes: np.ndarray
) -> Mixture:
    """Add components around the points that the mixture would give a huge weighted value, in units of the mean.

    An exploration point that finds a new region in many dimensions is far out in all the other coordinates too, and so
    has next to no weight. Such points therefore count equally here. The next round samples around them, and shows how
    much the region holds.
    """
    outliers = z[relative_magnitudes * np.exp(-mixture.with_defensive_component().log_ratio(z)) > _HUGE]
    if not len(outliers):
        return mixture
    likeliest = outliers[np.argsort((outliers * outliers).sum(1))[:256]]
    components = min(len(likeliest) // 8 + 1, 4)
    around = fit_mixture(generator, likeliest, np.ones(len(likeliest)), components, allow_narrow=False)
    return mixture.with_exploration(around._replace(scales=np.ones_like(around.scales)))


def _fit_patch(z: np.ndarray, variance_terms: np.ndarray, log_ratio: np.ndarray) -> Mixture:
    """Fit one small component around the point that adds most to the variance of a mixture with this ``log_ratio``."""
    share = np.array([_PATCH_SHARE])
    centre = _shrink(z[None, variance_terms.argmax()], np.ones(1))
    patch = Mixture(share, centre, np.ones_like(centre))
    for _ in range(4):
        responsibilities = np.sqrt(variance_terms) * special.expit(patch.log_ratio(z) - log_ratio)
        patch = _maximize(z, responsibilities[:, None], allow_narrow=False, efficiency=1)._replace(shares=share)
    return patch
