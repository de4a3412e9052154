"""Tests that stay honest where few coincidences are expected, and the false discovery rate."""

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from kinising_ppl.core.checks import real_number
from kinising_ppl.core.errors import InputError

_SMALL_EXCESS = 1e-4  # below it, a series is more precise than the logarithm


def probability(name: str, value: object) -> float:
    """`value` as a float strictly between 0 and 1."""
    number = real_number(name, value)
    if not 0 < number < 1:
        raise InputError(f"{name} must be above 0 and below 1, but got {value!r}.")
    return number


def tempered_chi_square(score: np.ndarray, variance: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """score^2 / variance, lowered on the side on which the score's law has a long tail.

    A score with third cumulant `skew * variance` is taken for a scaled Poisson count, which exceeds its mean by the
    share x = skew * score / variance. Above the mean, this returns that count's deviance. Below it, the deviance would
    overstate what a few missing coincidences show, so the plain statistic stands.
    """
    variance = np.where(variance > 0, variance, np.inf)
    excess = np.maximum(skew * score / variance, 0)
    large = np.maximum(excess, _SMALL_EXCESS)
    factor = np.where(excess < _SMALL_EXCESS, 1 - excess / 3, 2 * ((1 + large) * np.log1p(large) / large - 1) / large)
    return score / variance * score * factor


def combined(p_values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One p-value from those along the last axis, however they depend on each other (Liu and Xie, 2020).

    Each becomes a Cauchy variable, and so is their weighted mean. One near 1 must not cancel a small one.
    """
    mean = (weights / np.tan(np.pi * p_values.clip(1e-300, 0.9))).sum(-1)
    return np.arctan2(1, mean) / np.pi


def with_discoveries(table: pd.DataFrame, fdr: float, families: pd.Series | None = None) -> pd.DataFrame:
    """Add `q_value` (Benjamini and Hochberg, 1995), apart for each family of rows, and `significant`."""
    q_values = pd.Series(np.nan, table.index)
    tested = table.p_value.dropna()
    for _, p_values in tested.groupby(np.zeros(len(tested)) if families is None else families):
        q_values[p_values.index] = false_discovery_control(p_values.clip(0, 1))
    return table.assign(q_value=q_values, significant=q_values <= fdr)
