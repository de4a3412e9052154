"""Means with their standard errors."""

import numpy as np


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis, whose entries are independent, and its standard error (NaN for a single entry)."""
    mean = values.mean(0)
    return mean, values.std(0, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.full_like(mean, np.nan)
