"""A drive that repeats in every trial. The mean over the trials shows it, so it can be given to the model as inputs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logit

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.data.trials import Trials

_FEWEST_REPEATS = 5
_MOST_COURSES = 32


class Response(NamedTuple):
    """Courses `(row, factor)` that follow the time in a trial, their loadings `(seen spin, factor)`, and their test."""

    courses: np.ndarray
    loadings: np.ndarray
    p_value: float


def has_repeats(trials: Trials) -> bool:
    return bool(trials.n_rows >= _FEWEST_REPEATS * trials.lengths.max())


def _chance_without(trials: Trials, innovations: Iterable[np.ndarray]) -> float:
    """The p-value of the sum of the products of each spin's innovations at the same time of two different trials."""
    times = row_numbers(trials.lengths)
    sums, squares, fourths = np.zeros((3, trials.lengths.max(), np.count_nonzero(trials.ever_seen)))
    first = 1
    for rows in innovations:
        for total, power in ((sums, rows), (squares, rows**2), (fourths, (rows**2) ** 2)):
            add_rows(total, times[first : first + len(rows)], power)
        first += len(rows)
    variances = 2 * (squares**2 - fourths).clip(0)
    n_terms = variances.sum() ** 3 / max((variances**1.5).sum() ** 2, 1e-300)  # as those of a chi-square with its skew
    z = (sums**2 - squares).sum() / np.sqrt(variances.sum() + 1e-300)
    return float(stats.chi2.sf(n_terms + z * np.sqrt(2 * n_terms), n_terms)) if n_terms else 1.0


def response_of(trials: Trials, innovations: Iterable[np.ndarray]) -> Response:
    """The leading components of the units' mean log odds, as far as they stand above the edge of the noise."""
    times = row_numbers(trials.lengths)
    values = trials.values[:, trials.ever_seen]
    events, steps = np.zeros((2, trials.lengths.max(), values.shape[1]))
    add_rows(events, times, values == 1)
    add_rows(steps, times, is_seen(values))
    rates = (events.sum(0) + 0.5) / (steps.sum(0) + 1)
    log_odds = logit((events + rates) / (steps + 1))
    roots = np.sqrt(steps.mean(0) * rates * (1 - rates))
    courses, sizes, loadings = np.linalg.svd((log_odds - log_odds.mean(0)) * roots, full_matrices=False)
    rank = int(np.clip(np.count_nonzero(sizes > np.sqrt(log_odds.shape).sum()), 1, _MOST_COURSES))
    return Response(courses[times, :rank], loadings[:rank].T / roots[:, None], _chance_without(trials, innovations))
