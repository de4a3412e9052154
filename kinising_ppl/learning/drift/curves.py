"""The shape of a drift, from counts: a few curves that the units share, and slow cosines for what is a unit's own.

A shared curve needs far fewer spikes to find than one for each unit, and it is what makes false edges.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve

from kinising_ppl.learning.drift.counts import Counts, shortened
from kinising_ppl.learning.drift.spectrum import Spectra, best_spectra, coefficients_of, cosines

SURE = 8.0  # nats of evidence, which white noise reaches about once in ten thousand series
_LIKELY = 3.0  # enough for a further part, once the recording is known to drift
_PRICE_OF_A_LOADING = 1.2  # nats; a direction that was chosen among N gains up to about N by chance
_MOST_CURVES = 4
_ROUNDS = 3  # of a curve and its loadings in turn
_NEWTON_STEPS = 4
_FEWEST_EVENTS = 30  # for a drift of a unit's own
_LEAST_RATIO = 0.05  # of signal to noise, below which a cosine is left out
_GENEROUS = 1.5  # widens the prior, since counts show a large drift as smaller than it is


@dataclass(frozen=True)
class Shapes:
    """The search in some counts.

    Attributes:
        counts: with the log odds to expect without drift.
        n_coefficients: of the cosine transform that are looked at.
        n_shared: the cosines of which a shared curve is made.
        n_own: those of a unit's own drift.
    """

    counts: Counts
    n_coefficients: int
    n_shared: int
    n_own: int

    def _coefficients(self, series: np.ndarray) -> np.ndarray:
        return coefficients_of(series)[: self.n_coefficients]

    @cached_property
    def _trust(self) -> np.ndarray:
        """For each unit, the variance that its counts would have without bursts, over the one that they have."""
        fast = self._coefficients(self.counts.residuals)[self.n_shared :]
        variance = self.counts.information.mean(0)
        return variance / np.maximum((fast**2).mean(0), 0.1 * variance + 1e-300)

    def _shared(self, residuals: np.ndarray, loadings: np.ndarray) -> Spectra:
        return best_spectra(self._coefficients(residuals @ (loadings * self._trust)[:, None]), self.n_shared)

    def _own(self, counts: Counts) -> Spectra:
        found = best_spectra(self._coefficients(counts.residuals), self.n_own)
        n_events = np.minimum(counts.events.sum(0), (counts.steps - counts.events).sum(0))
        return found._replace(gains=np.where(n_events >= _FEWEST_EVENTS, found.gains, -np.inf))

    def _direction(self, counts: Counts) -> tuple[float, np.ndarray]:
        """The loadings along which the units most clearly drift together, and the evidence for that."""
        residuals = counts.residuals
        n = residuals.shape[1]
        if n < 2:
            return -np.inf, np.ones(n)
        sizes = np.sqrt(counts.information.mean(0) * self._trust) + 1e-9
        coefficients = self._coefficients(residuals) * self._trust / sizes
        candidates = [(0.0, np.ones(n))]
        for n_slow in {self.n_shared, max(self.n_shared // 8, 2)}:
            slow = coefficients[:n_slow] / np.sqrt((coefficients[:n_slow] ** 2).mean(0).clip(1))
            leading = np.linalg.svd(slow, full_matrices=False)[2][0]
            candidates.append((_PRICE_OF_A_LOADING * n, leading / sizes))
        found = []
        for price, loadings in candidates:
            # One unit alone makes no shared curve.
            strongest = np.argmax(np.abs(loadings * sizes) * np.linalg.norm(coefficients[: self.n_shared], axis=0))
            gains = [
                self._shared(residuals, each).gains[0] for each in (loadings, loadings * (np.arange(n) != strongest))
            ]
            found.append((gains[0] - price if gains[1] > price / 2 + 1 else -np.inf, loadings))
        return max(found, key=lambda each: each[0])

    def shows_drift(self) -> bool:
        of_units = self._own(self.counts).gains
        return bool(of_units.max() > SURE + np.log(len(of_units)) or self._direction(self.counts)[0] > SURE)

    def _curve(self, counts: Counts, loadings: np.ndarray) -> np.ndarray:
        """The curve along some loadings, with a mean square of 1.

        It is smoothed so that it leaves white residuals. The posterior mean would follow the units' own noise further,
        and so make them look anticorrelated.
        """
        ratios = np.sqrt(1 + self._shared(counts.residuals, loadings).ratios[0]) - 1
        ratios = ratios[: max(np.count_nonzero(ratios > _LEAST_RATIO / 2), 1)]
        functions = cosines(len(counts.steps), len(ratios))
        weights = loadings * self._trust
        prior = np.append(0, (counts.information @ (loadings * weights)).sum() / ratios)
        functions = np.column_stack([np.ones(len(functions)), functions])
        amplitudes = np.zeros(len(prior))
        size = np.sqrt(np.average(loadings**2, weights=counts.information.sum(0) + 1e-300))
        for _ in range(_NEWTON_STEPS):
            moved = counts.shifted(np.outer(functions @ amplitudes, loadings))
            curvature = functions.T * (moved.information @ (loadings * weights)) @ functions + np.diag(prior + 1e-9)
            slope = functions.T @ (moved.residuals @ weights) - prior * amplitudes
            amplitudes += shortened(solve(curvature, slope, assume_a="pos"), size * functions)
        curve = functions[:, 1:] @ amplitudes[1:]
        return curve / max(curve.std(), 1e-300)

    def _shared_curves(self) -> tuple[np.ndarray, np.ndarray, Counts]:
        """`(cell, curve)`, the loadings `(unit, curve)`, and the counts with the log odds that those give."""
        fitted = self.counts
        curves = np.zeros((len(fitted.steps), 0))
        loadings = np.zeros((fitted.steps.shape[1], 0))
        while curves.shape[1] < _MOST_CURVES:
            gain, direction = self._direction(fitted)
            if gain < _LIKELY:
                break
            before, earlier = fitted, curves
            for _ in range(_ROUNDS if gain > _PRICE_OF_A_LOADING * len(direction) else 1):
                curves = np.column_stack([earlier, self._curve(before, direction)])
                fitted, loadings = self.counts.shifted_by_unit(curves)
                direction = loadings[:, -1]
        return curves, loadings, fitted

    def functions_and_scales(self, *, for_every_unit: bool) -> tuple[np.ndarray, np.ndarray]:
        """`(cell, function)`, and the standard deviation `(unit, function)` of each weight's prior, in log odds."""
        curves, loadings, fitted = self._shared_curves()
        of_curves = np.broadcast_to(np.sqrt((loadings**2).mean(0)), loadings.shape)
        of_units = self._own(fitted)
        is_kept = (of_units.ratios > _LEAST_RATIO) & (for_every_unit | (of_units.gains > _LIKELY))[:, None]
        n_cells = len(curves)
        of_cosines = is_kept * np.sqrt(of_units.ratios * of_units.noise[:, None] / n_cells)
        of_cosines /= fitted.information.mean(0)[:, None] + 1 / n_cells
        functions = np.column_stack([curves, cosines(n_cells, self.n_own)])
        scales = _GENEROUS * np.column_stack([of_curves, of_cosines])
        scales = np.where(scales > 2e-6, scales, 0)
        is_used = scales.any(0)
        return np.ascontiguousarray(functions[:, is_used]), np.ascontiguousarray(scales[:, is_used])
