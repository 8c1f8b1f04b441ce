"""Fitting, on a pilot, the part of a step's noise that reaches the long-run mean.

Let h solve Poisson's equation, h(x) = E[y − η·time + h(next) | x]. The surprise y − η·time + h(next) − h(x) then has
mean zero, and is all of the noise (Henderson and Glynn 2002). h comes from least-squares temporal differences, and the
surprise is regressed on products of a function of the state and one of the uniforms. Each fit takes noise out of the
other, so they take turns.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvr.adaptive.controls import terms
from jaxvr.adaptive.controls.terms import Factors, Product, Wave
from jaxvr.numerics import float_dtype, safe_divide
from jaxvr.sampling.generator import uniform_grid

_TURNS, _LEAST_TURN = 3, 0.5  # after the first; and the part of one that is always taken
_STEPS = 6  # in the uniforms, at most
_WORTH = 0.85  # what such a step must leave of the noise, at most
_HELD = 2**26  # numbers in the table of the state's functions
_PIECE = 2**15  # points that are multiplied at a time
_TERMS, _ALL_TERMS = 96, 512  # for one output, and for all


class Pilot(NamedTuple):
    """Arrays of shape (..., steps, chains). The states are those before each step, and after the last."""

    states: np.ndarray
    uniforms: np.ndarray
    time: np.ndarray
    earned: np.ndarray


class Fit(NamedTuple):
    """For each row of the output: its mean, the terms of h, and those of the surprise, with their coefficients."""

    factors: Factors
    means: np.ndarray
    h: list[dict[Product, float]]
    surprise: list[dict[tuple[Product, Product], float]]


def _product(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean of a·bᵀ over the last axis, added up in double precision."""
    pieces = (slice(start, start + _PIECE) for start in range(0, a.shape[1], _PIECE))
    parts = (a[:, at] @ (b[:, at] if weights is None else b[:, at] * weights[at]).T for at in pieces)
    return sum((part.astype(np.float64) for part in parts), np.zeros((len(a), len(b)))) / a.shape[1]


def _whitening(gram: np.ndarray) -> np.ndarray:
    """W with W·gram·Wᵀ = 1, less the directions that are lost in rounding."""
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    sizes, directions = np.linalg.eigh(gram * scale * scale[:, None])
    kept = sizes > 16 * np.finfo(float_dtype()).eps
    return (directions[:, kept] / np.sqrt(sizes[kept])).T * scale


def _chosen(
    column: Callable[[int], np.ndarray], sizes: np.ndarray, target: np.ndarray, least: float, most: int
) -> dict:
    """Forward selection, on a Gram matrix given by its columns and its diagonal. A term must explain over ``least``."""
    left, rest, rows, picks = sizes.copy(), target.copy(), np.zeros((0, len(sizes))), list[int]()
    while len(picks) < most:
        gains = np.where(left > 1e-4 * sizes, rest**2 / np.maximum(left, np.finfo(float).tiny), 0)
        if not gains.max(initial=0) > least:
            break
        picks.append(j := int(gains.argmax()))
        row = (column(j) - rows[:, j] @ rows) / np.sqrt(left[j])
        rest, left, rows = rest - row * rest[j] / np.sqrt(left[j]), left - row**2, np.vstack([rows, row])
    return dict(zip(picks, np.linalg.solve(rows[:, picks].T @ rows[:, picks], target[picks]), strict=True))


class _Fitting:
    def __init__(self, pilot: Pilot):
        self.products, scalings, knots = terms.state_products(pilot.states)
        self.factors, self.waves = (
            Factors(scalings, knots, np.zeros(0, float_dtype())),
            terms.uniform_products(len(pilot.uniforms)),
        )
        chains = pilot.time.shape[1]
        steps = min(len(pilot.time), _HELD // (chains * max(len(self.products), len(self.waves))))
        self.uniforms, self.time, self.earned = (
            x[..., :steps, :].reshape(*x.shape[:-2], steps * chains) for x in pilot[1:]
        )
        states = pilot.states[:, : steps + 1].reshape(len(pilot.states), (steps + 1) * chains)
        both = terms.table(self.factors.of_state(states), self.products, states.shape[1:])
        self.gram = _product(both, both)
        self.white = _whitening(self.gram)
        for start in range(0, both.shape[1], _PIECE):
            both[: len(self.white), start : start + _PIECE] = (
                self.white.astype(float_dtype()) @ both[:, start : start + _PIECE]
            )
        self.now, self.next = both[: len(self.white), :-chains], both[: len(self.white), chains:]
        self.psi = terms.table(self.factors.of_uniforms(self.uniforms), self.waves, self.time.shape)
        self.coefficients = np.zeros((len(self.earned), len(self.white), len(self.waves)))
        self.explained = np.zeros_like(self.earned)
        self.onward = _product(self.now, self.next)
        # The constant, which h is free to have, stands for the mean.
        self.one = self.now.mean(1, dtype=np.float64)
        self.equations = _product(self.now, self.now) - self.onward + _product(self.now, self.time[None]) * self.one
        self.equations += np.eye(len(self.one)) / len(self.time)
        self.offset = self.earned.sum(1, dtype=np.float64) / self.time.sum(dtype=np.float64)
        self.earned = self.earned - np.outer(self.offset.astype(float_dtype()), self.time)

    def solve(self) -> None:
        """h, and from it the part of the surprise that is still unexplained."""
        self.h = np.linalg.solve(self.equations, _product(self.now, self.earned - self.explained)).T
        self.means, h = self.h @ self.one, self.h.astype(float_dtype())
        self.rest = self.earned - self.explained - np.outer(self.means.astype(float_dtype()), self.time)
        self.rest += h @ self.next - h @ self.now

    def regress(self) -> None:
        """The state and the uniforms are independent, so the normal equations nearly fall apart."""
        self.inverse = np.linalg.pinv(_product(self.psi, self.psi), 1e-6, hermitian=True)
        for coefficients, rest, explained in zip(self.coefficients, self.rest, self.explained, strict=True):
            for _ in range(2):
                change = _product(self.now, self.psi, rest) @ self.inverse
                found = np.einsum("kn,kn->n", change.T.astype(float_dtype()) @ self.now, self.psi)
                along = float(found @ rest) / max(float(found @ found), np.finfo(float).tiny)
                coefficients += along * change
                explained += along * found
                rest -= along * found

    def turn(self) -> None:
        """Both fits again, but only so far as lessens the noise: on a few long excursions they would swing for ever."""
        before = {name: vars(self)[name].copy() for name in ("h", "means", "coefficients", "explained", "rest")}
        self.solve()
        self.regress()
        change = np.float64(self.rest - before["rest"])
        part = np.clip(safe_divide(-(change * before["rest"]).sum(1), (change * change).sum(1)), _LEAST_TURN, 1)
        for name, old in before.items():
            vars(self)[name] = (old + part.reshape(-1, *[1] * (old.ndim - 1)) * (vars(self)[name] - old)).astype(
                old.dtype
            )

    def noise(self) -> np.ndarray:
        return np.mean(np.square(self.rest, dtype=np.float64), 1) + np.finfo(float).tiny

    def try_a_step(self) -> bool:
        """Add a step in one uniform, where the running sum of what is unexplained peaks; if that is worth it."""
        before, cell, bins = self.noise(), 2.0 ** -uniform_grid()[0], 1024
        leading = [np.linalg.svd(x, full_matrices=False)[0][:, :3].T for x in self.coefficients[:8]]
        weights = np.concatenate(
            [
                (x.astype(float_dtype()) @ self.now) * rest / size**0.5
                for x, rest, size in zip(leading, self.rest, before, strict=False)
            ]
        )

        def peak(u: np.ndarray, low: float, width: float) -> tuple[float, float]:
            places = np.clip(np.floor((u - low) / width * bins) + 1, 0, bins + 1).astype(np.intp)
            sums = np.cumsum([np.bincount(places, x, bins + 2) for x in weights], 1)[:, :-1]
            edges = low + width * np.arange(bins + 1) / bins
            scores = (sums**2).sum(0) / np.sqrt(np.maximum(edges * (1 - edges), 1 / bins))
            return scores.max(), edges[scores.argmax()]

        (_, place), j = max((peak(u, 0, 1), j) for j, u in enumerate(self.uniforms[:32]))
        threshold = np.clip(
            np.round(peak(self.uniforms[j], place - 2 / bins, 4 / bins)[1] / cell) * cell, cell, 1 - cell
        )
        saved = vars(self) | {name: vars(self)[name].copy() for name in ("rest", "explained")}
        thresholds = np.append(self.factors.thresholds, threshold).astype(float_dtype())
        self.factors = dataclasses.replace(self.factors, thresholds=thresholds)
        self.waves = [*self.waves, (Wave(j, 0, len(thresholds) - 1),)]
        self.psi = np.vstack([self.psi, self.factors.of_uniforms(self.uniforms)(self.waves[-1])])
        self.coefficients = np.pad(self.coefficients, ((0, 0), (0, 0), (0, 1)))
        self.regress()
        if not (worth := bool((self.noise() < _WORTH * before).any())):
            vars(self).update(saved)
        return worth

    def sparse(self) -> Fit:
        """The few terms that carry nearly all of each fit."""
        waves, back = _product(self.psi, self.psi), self.gram @ self.white.T
        moves = back @ (2 * np.eye(len(self.one)) - self.onward - self.onward.T)  # the norm in which h matters
        among, most = moves @ back.T, max(min(_TERMS, _ALL_TERMS // len(self.h)), 4)
        hs, surprises = [], []

        def column(j: int) -> np.ndarray:
            return np.outer(self.gram[j // len(waves)], waves[j % len(waves)]).ravel()

        for h, coefficients, noise in zip(self.h, self.coefficients, self.noise(), strict=True):
            target = back @ coefficients @ waves
            least = max(noise / 200, 1e-7 * (coefficients @ waves * coefficients).sum())
            found = _chosen(column, np.outer(np.diag(self.gram), np.diag(waves)).ravel(), target.ravel(), least, most)
            surprises.append(
                {(self.products[j // len(waves)], self.waves[j % len(waves)]): x for j, x in found.items()}
            )
            sizes = np.where(np.diag(among) > 1e-6 * np.diag(self.gram), np.diag(among), 0)
            found = _chosen(
                among.__getitem__, sizes, moves @ h, min(noise, 1e-2 * h @ (self.white @ moves) @ h) / 50, most // 4
            )
            hs.append({self.products[j]: x for j, x in found.items()})
        return Fit(self.factors, self.offset + self.means, hs, surprises)


def fit(pilot: Pilot) -> Fit:
    fitting = _Fitting(pilot)
    fitting.solve()
    fitting.regress()
    for _ in range(_STEPS):
        if not fitting.try_a_step():
            break
    for _ in range(_TURNS):
        fitting.turn()
    return fitting.sparse()
