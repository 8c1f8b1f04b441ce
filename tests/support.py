"""Models and assertions that several test files share."""

import numpy as np

import jaxvr as vr

SIGMAS = 4


def hit(u):
    return u[0] ** 2 + u[1] ** 2 <= 1


def disc_with_t(u):
    return vr.Controlled(hit(u), u[0] ** 2 + u[1] ** 2, 2 / 3)


def assert_near(estimate, truth, truth_error=0.0):
    """Within four standard errors, those of the estimate and of the reference together."""
    assert estimate.ok, estimate.warnings
    error = np.hypot(estimate.stderr, truth_error)
    assert np.all(abs(np.asarray(estimate.mean, np.float64) - truth) <= SIGMAS * error), (estimate, truth)


def assert_gain(estimate, gain, kurtosis=3.0, reference_error=0.0):
    """A variance from m groups has relative standard error √((kurtosis − 1)/m); a gain is a ratio of two."""
    error = np.sqrt(2 * (kurtosis - 1) / estimate.groups + reference_error**2)
    assert np.all(abs(np.log(np.asarray(estimate.variance_reduction) / gain)) <= SIGMAS * error), (estimate, gain)


def assert_covers(share, trials, level=0.95):
    assert np.all(abs(share - level) <= SIGMAS * np.sqrt(level * (1 - level) / trials)), share


def assert_flagged(result, words):
    assert not result.ok
    assert any(words in sentence for sentence in result.warnings), result.warnings


def least_squares(y, c, means):
    """The intercept, its standard error and α of an ordinary regression in float64."""
    y, c = np.asarray(y, np.float64), np.asarray(c, np.float64).reshape(len(y), -1)
    design = np.column_stack([np.ones(len(y)), c - means])
    inverse = np.linalg.pinv(design, rcond=1e-14)
    beta = inverse @ y
    variance = ((y - design @ beta) ** 2).sum(0) / (len(y) - design.shape[1])
    return beta[0], np.sqrt(variance * (inverse[0] ** 2).sum()), -beta[1:]
