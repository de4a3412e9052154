"""Whether a series holds a slow signal above white noise, by the evidence of its cosine transform.

The coefficient of cosine k is Gaussian, with the variance noise * (1 + ratio_k). The ratio of signal to noise is flat
up to a corner, and falls beyond it: gently for steps and random walks, or steeply for smooth waves.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct

_HEIGHTS = 0.3 * 2.5 ** np.arange(18)
_FALLS = (2, 8)  # powers of k
_CORNERS_IN_AN_OCTAVE = 2


def cosines(n_cells: int, n_functions: int) -> np.ndarray:
    """`(cell, function)`: the slowest cosines after the constant, each with a mean square of 1."""
    return np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(n_cells) + 0.5, np.arange(1, n_functions + 1)) / n_cells)


def coefficients_of(series: np.ndarray) -> np.ndarray:
    """`(cosine, series)` from `(cell, series)`, without the constant. White noise keeps its variance."""
    return dct(series, norm="ortho", axis=0)[1:]


class Spectra(NamedTuple):
    """The best spectrum for each of some series.

    Attributes:
        gains: its log evidence over that of white noise, in nats.
        ratios: `(series, function)`, of signal to noise.
        noise: the variance of the white part.
    """

    gains: np.ndarray
    ratios: np.ndarray
    noise: np.ndarray


def best_spectra(coefficients: np.ndarray, n_functions: int) -> Spectra:
    """Only the first `n_functions` coefficients may hold a signal. The others fix the noise."""
    k = np.arange(1, n_functions + 1)
    corners = np.geomspace(1, 2 * n_functions, 1 + _CORNERS_IN_AN_OCTAVE * n_functions.bit_length())
    shapes = np.vstack([1 / (1 + (k / corners[:, None]) ** fall) for fall in _FALLS])
    ratios = (_HEIGHTS[:, None, None] * shapes).reshape(-1, n_functions)
    squares = coefficients**2 + 1e-200
    noise = (1 / (1 + ratios) @ squares[:n_functions] + squares[n_functions:].sum(0)) / len(squares)
    gains = (len(squares) * np.log(squares.mean(0) / noise) - np.log1p(ratios).sum(1, keepdims=True)) / 2
    best = gains.argmax(0)
    series = np.arange(len(best))
    return Spectra(gains[best, series], ratios[best], noise[best, series])
