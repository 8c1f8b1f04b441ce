"""Fitting, on a pilot run, the part of a step's noise that reaches the long-run mean.

A step takes some time and earns a reward, and η is the long-run reward per unit of time. Let h solve Poisson's
equation, h(state) = E[reward − η·time + h(next) | state]. Then the *innovation*

    reward − η·time + h(next) − h(state)

has mean zero in every state, and its sum is all of a long run's noise (Henderson and Glynn 2002). Here h is fitted by
least-squares temporal differences (Bradtke and Barto 1996), and the innovation is regressed on products of a function
of the state and a function of the uniforms. Each fit takes noise out of the other, so they alternate.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxvr.adaptive.controls.martingale import basis as bases
from jaxvr.adaptive.controls.martingale.basis import Basis, StateProduct, UniformFactor, UniformProduct
from jaxvr.adaptive.controls.martingale.least_squares import (
    TINY,
    chunks,
    mean_outer_product,
    select_forward,
    whitening_matrix,
)
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sampling.grid import uniform_grid

_ALTERNATIONS = 3  # of the two fits, after the first
_MIN_RELAXATION = 0.5  # the part of an alternation's change that is always taken
_MAX_THRESHOLDS = 6  # indicators of the uniforms that may be added to the basis
_THRESHOLD_MUST_LEAVE = 0.85  # of the unexplained variance, at most, for its indicator to be kept
_THRESHOLD_BINS = 1024
_MAX_TABLE_SIZE = 2**26  # numbers in a table of basis functions
_MAX_TERMS_PER_ROW = 96
_MAX_TERMS = 512  # for all the rows of the output together


class Transitions(NamedTuple):
    """The steps of a pilot run. The last two axes of each array are (steps, chains)."""

    states: np.ndarray  # flattened, before each step and also after the last
    uniforms: np.ndarray
    durations: np.ndarray
    rewards: np.ndarray  # with a first axis for the rows of the output


class PoissonSolution(NamedTuple):
    """For each row of the output: η, and the terms of h and of the innovation with their coefficients."""

    basis: Basis
    means: np.ndarray
    h: list[dict[StateProduct, float]]
    innovation: list[dict[tuple[StateProduct, UniformProduct], float]]


class _DenseFit(NamedTuple):
    """Both fits in the whole basis. Every array has a first axis for the rows of the output."""

    h: np.ndarray  # coefficients of the whitened functions of the state
    means: np.ndarray  # what η adds to the pilot's own mean
    coefficients: np.ndarray  # of the innovation, with shape (rows, functions of the state, functions of the uniforms)
    explained: np.ndarray  # the fitted innovation at each transition
    residual: np.ndarray  # the innovation less that

    def residual_variance(self) -> np.ndarray:
        return np.mean(np.square(self.residual, dtype=np.float64), 1) + TINY


class _UniformTable(NamedTuple):
    """The functions of the uniforms, with their values at each transition."""

    basis: Basis
    products: list[UniformProduct]
    values: np.ndarray


def solve(pilot: Transitions) -> PoissonSolution:
    """Fit h and the innovation, and keep the few terms that carry nearly all of each."""
    state_products, basis = bases.choose_state_basis(pilot.states)
    uniform_products = bases.choose_uniform_basis(len(pilot.uniforms))
    problem = _PoissonProblem(pilot, basis, state_products, max(len(state_products), len(uniform_products)))
    values = bases.tabulate(basis.at_uniforms(problem.uniforms), uniform_products, len(problem.durations))
    table = _UniformTable(basis, uniform_products, values)

    no_coefficients = np.zeros((len(problem.rewards), len(problem.before), len(uniform_products)))
    fit = problem.fit_h(no_coefficients, np.zeros_like(problem.rewards))
    fit = problem.fit_innovation(fit, table)
    for _ in range(_MAX_THRESHOLDS):
        larger_table = _add_threshold(table, problem.uniforms, *_find_threshold(problem, fit))
        padded = fit._replace(coefficients=np.pad(fit.coefficients, ((0, 0), (0, 0), (0, 1))))
        larger_fit = problem.fit_innovation(padded, larger_table)
        if not (larger_fit.residual_variance() < _THRESHOLD_MUST_LEAVE * fit.residual_variance()).any():
            break
        table = larger_table
        fit = larger_fit
    for _ in range(_ALTERNATIONS):
        refit = problem.fit_innovation(problem.fit_h(fit.coefficients, fit.explained), table)
        fit = _relax(fit, refit)

    h = _sparse_h(problem, fit, state_products)
    innovation = _sparse_innovation(problem, fit, state_products, table)
    return PoissonSolution(table.basis, problem.pilot_means + fit.means, h, innovation)


class _PoissonProblem:
    """The pilot's transitions along one last axis, and the equations for h that they give.

    Attributes:
        before, after: the functions of the state at both ends of each transition, whitened so that they are
            orthonormal over the pilot.
        gram, whitening: the Gram matrix of the functions as they were chosen, and the matrix that whitens them.
        rewards: less ``pilot_means`` × the duration, so that single precision is enough.
    """

    def __init__(self, pilot: Transitions, basis: Basis, products: list[StateProduct], table_rows: int):
        chains = pilot.durations.shape[1]
        steps = min(len(pilot.durations), _MAX_TABLE_SIZE // (chains * table_rows))

        def flatten(array: np.ndarray, steps: int) -> np.ndarray:
            return array[..., :steps, :].reshape(*array.shape[:-2], steps * chains)

        self.uniforms = flatten(pilot.uniforms, steps)
        self.durations = flatten(pilot.durations, steps)
        rewards = flatten(pilot.rewards, steps)
        self.pilot_means = rewards.sum(1, dtype=np.float64) / self.durations.sum(dtype=np.float64)
        self.rewards = rewards - np.outer(self.pilot_means.astype(float_dtype()), self.durations)

        states = flatten(pilot.states, steps + 1)
        table = bases.tabulate(basis.at_state(states), products, states.shape[1])
        self.gram = mean_outer_product(table, table)
        self.whitening = whitening_matrix(self.gram)
        rank = len(self.whitening)
        for chunk in chunks(table.shape[1]):  # in place, since the table is large
            table[:rank, chunk] = self.whitening.astype(float_dtype()) @ table[:, chunk]
        self.before = table[:rank, :-chains]
        self.after = table[:rank, chains:]

        self.lag_one_gram = mean_outer_product(self.before, self.after)
        # The equation leaves the constant in h free, so the coefficient of the constant stands for η instead.
        self.constant = self.before.mean(1, dtype=np.float64)
        self.equations = mean_outer_product(self.before, self.before) - self.lag_one_gram
        self.equations += mean_outer_product(self.before, self.durations[None]) * self.constant
        self.equations += np.eye(rank) / len(self.durations)  # a ridge, for a function that the chain never changes

    def fit_h(self, coefficients: np.ndarray, explained: np.ndarray) -> _DenseFit:
        """Fit h to the rewards less the innovation that is ``explained`` so far, which has mean zero."""
        h = np.linalg.solve(self.equations, mean_outer_product(self.before, self.rewards - explained)).T
        means = h @ self.constant
        rounded_h = h.astype(float_dtype())
        residual = self.rewards - explained - np.outer(means.astype(float_dtype()), self.durations)
        residual += rounded_h @ self.after - rounded_h @ self.before
        return _DenseFit(h, means, coefficients, explained, residual)

    def fit_innovation(self, fit: _DenseFit, table: _UniformTable) -> _DenseFit:
        """Regress the residual on the products of a function of the state and a function of the uniforms.

        The state and the uniforms are independent, so the Gram matrix of the products is nearly the Kronecker product
        of their own two. With that as a preconditioner, two steps of steepest descent are enough.
        """
        inverse_gram = np.linalg.pinv(mean_outer_product(table.values, table.values), 1e-6, hermitian=True)
        fit = _DenseFit(fit.h, fit.means, fit.coefficients.copy(), fit.explained.copy(), fit.residual.copy())
        for coefficients, explained, residual in zip(fit.coefficients, fit.explained, fit.residual, strict=True):
            for _ in range(2):
                direction = mean_outer_product(self.before, table.values, residual) @ inverse_gram
                change = np.einsum("kn,kn->n", direction.T.astype(float_dtype()) @ self.before, table.values)
                step_size = float(change @ residual) / max(float(change @ change), TINY)
                coefficients += step_size * direction
                explained += step_size * change
                residual -= step_size * change
        return fit


def _relax(old: _DenseFit, new: _DenseFit) -> _DenseFit:
    """Move from the old fit toward the new one only as far as lessens the residual, though at least half way.

    On a pilot with a few long excursions, full steps would make the two fits oscillate for ever.
    """
    change = (new.residual - old.residual).astype(np.float64)
    best_fraction = safe_divide(-(change * old.residual).sum(1), (change * change).sum(1))
    fraction = np.clip(best_fraction, _MIN_RELAXATION, 1)

    def interpolate(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        row_fraction = fraction.reshape(-1, *[1] * (start.ndim - 1))
        return (start + row_fraction * (end - start)).astype(start.dtype)

    return _DenseFit(*map(interpolate, old, new))


def _find_threshold(problem: _PoissonProblem, fit: _DenseFit) -> tuple[int, float]:
    """Return the coordinate and the place at which the residual most looks like a step function of one uniform.

    A step such as u < p defeats polynomials. It shows as a peak in the cumulative sum of the residual over that
    uniform. The residual is first multiplied by the functions of the state that matter most to the innovation, since
    the height of the step may depend on the state.
    """
    signals = []
    for coefficients, residual, variance in zip(
        fit.coefficients[:8], fit.residual, fit.residual_variance(), strict=False
    ):
        leading_functions = np.linalg.svd(coefficients, full_matrices=False)[0][:, :3].T
        signals += list((leading_functions.astype(float_dtype()) @ problem.before) * residual / variance**0.5)

    def find_peak(u: np.ndarray, low: float, width: float) -> tuple[float, float]:
        """Return the height and the place of the peak between ``low`` and ``low + width``."""
        bins = np.clip(np.floor((u - low) / width * _THRESHOLD_BINS) + 1, 0, _THRESHOLD_BINS + 1).astype(np.intp)
        sums = np.cumsum([np.bincount(bins, signal, _THRESHOLD_BINS + 2) for signal in signals], 1)[:, :-1]
        edges = low + width * np.arange(_THRESHOLD_BINS + 1) / _THRESHOLD_BINS
        heights = (sums**2).sum(0) / np.sqrt(np.maximum(edges * (1 - edges), 1 / _THRESHOLD_BINS))
        return heights.max(), edges[heights.argmax()]

    (_, rough_place), coordinate = max((find_peak(u, 0, 1), j) for j, u in enumerate(problem.uniforms[:32]))
    _, place = find_peak(problem.uniforms[coordinate], rough_place - 2 / _THRESHOLD_BINS, 4 / _THRESHOLD_BINS)
    # On an edge between two cells of the uniforms' grid, the indicator's mean is exactly the threshold.
    cell = 2.0 ** -uniform_grid()[0]
    return coordinate, np.clip(np.round(place / cell) * cell, cell, 1 - cell)


def _add_threshold(table: _UniformTable, uniforms: np.ndarray, coordinate: int, threshold: float) -> _UniformTable:
    thresholds = np.append(table.basis.thresholds, threshold).astype(float_dtype())
    basis = dataclasses.replace(table.basis, thresholds=thresholds)
    product = (UniformFactor(coordinate, degree=0, threshold=len(thresholds) - 1),)
    values = np.vstack([table.values, basis.at_uniforms(uniforms)(product)])
    return _UniformTable(basis, [*table.products, product], values)


def _max_terms(fit: _DenseFit) -> int:
    return max(min(_MAX_TERMS_PER_ROW, _MAX_TERMS // len(fit.h)), 4)


def _sparse_innovation(
    problem: _PoissonProblem, fit: _DenseFit, state_products: list[StateProduct], table: _UniformTable
) -> list[dict[tuple[StateProduct, UniformProduct], float]]:
    """Select the terms that carry nearly all of each row's fitted innovation."""
    uniform_gram = mean_outer_product(table.values, table.values)
    cross_gram = problem.gram @ problem.whitening.T  # between the functions as chosen and the whitened ones
    diagonal = np.outer(np.diag(problem.gram), np.diag(uniform_gram)).ravel()
    terms = [(state, uniform) for state in state_products for uniform in table.products]

    def gram_column(term: int) -> np.ndarray:
        state, uniform = divmod(term, len(table.products))
        return np.outer(problem.gram[state], uniform_gram[uniform]).ravel()

    rows = []
    for coefficients, residual_variance in zip(fit.coefficients, fit.residual_variance(), strict=True):
        target = (cross_gram @ coefficients @ uniform_gram).ravel()
        explained_variance = (coefficients @ uniform_gram * coefficients).sum()
        min_improvement = max(residual_variance / 200, 1e-7 * explained_variance)
        selected = select_forward(gram_column, diagonal, target, min_improvement, _max_terms(fit))
        rows.append({terms[j]: coefficient for j, coefficient in selected.items()})
    return rows


def _sparse_h(
    problem: _PoissonProblem, fit: _DenseFit, state_products: list[StateProduct]
) -> list[dict[StateProduct, float]]:
    """Select the terms that carry nearly all of each row's h.

    Only the changes of h matter, so the norm is the mean square of h(next) − h(state).
    """
    cross_gram = problem.gram @ problem.whitening.T
    whitened_change_gram = 2 * np.eye(len(problem.constant)) - problem.lag_one_gram - problem.lag_one_gram.T
    cross_change_gram = cross_gram @ whitened_change_gram
    change_gram = cross_change_gram @ cross_gram.T
    ever_changes = np.diag(change_gram) > 1e-6 * np.diag(problem.gram)
    diagonal = np.where(ever_changes, np.diag(change_gram), 0)
    rows = []
    for h, residual_variance in zip(fit.h, fit.residual_variance(), strict=True):
        hundredth_of_norm = 1e-2 * h @ (problem.whitening @ cross_change_gram) @ h
        min_improvement = min(residual_variance, hundredth_of_norm) / 50
        target = cross_change_gram @ h
        selected = select_forward(change_gram.__getitem__, diagonal, target, min_improvement, _max_terms(fit) // 4)
        rows.append({state_products[j]: coefficient for j, coefficient in selected.items()})
    return rows
