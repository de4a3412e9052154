"""The error of each coupling, and a test of each pair's whole filter."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import exprel
from scipy.stats import chi2, norm

from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.errors import warn
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.learning.epochs import without_blank_rows
from kinising_ppl.learning.preparation import make_task
from kinising_ppl.learning.task import Task
from kinising_ppl.learning.uncertainty.laplace import Target, gaussian_at
from kinising_ppl.learning.uncertainty.significance import tempered_chi_square, with_discoveries
from kinising_ppl.models.network import Network

if TYPE_CHECKING:
    from kinising_ppl.learning.result import Fit

_LEAST_INFORMATION = 1e-4  # a direction with less is one of which the data says nothing
_LARGEST_EXPONENT = 200.0


def _p_value(target: Target, columns: np.ndarray, estimate: np.ndarray, skew: np.ndarray) -> float:
    """Test that these parameters of one target are all zero, with the others profiled out and their own prior removed.

    The log likelihood is split into independent directions. Along each, its curvature grows exponentially at the rate
    `skew`, which is exact for rare coincidences. That carries its slope and curvature from the fit to zero.
    """
    columns = columns[np.argsort(np.abs(skew[columns]))]
    precision = np.linalg.inv(target.relaxed_covariance[np.ix_(columns, columns)])
    prior = target.relaxed_precision[columns]
    slopes = precision @ target.relaxed_step[columns] + prior * estimate[columns]
    curvature = precision - np.diag(prior)
    statistic = 0.0
    n_directions = 0
    for k, column in enumerate(columns):
        information = curvature[k, k]
        if information < _LEAST_INFORMATION:
            continue
        regression = curvature[k] / information  # of each later regressor on this one
        to_zero = -regression[k:] @ estimate[columns[k:]]
        growth = np.clip(skew[column] * to_zero, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        slope_at_zero = slopes[k] - information * to_zero * exprel(growth)
        statistic += float(tempered_chi_square(slope_at_zero, information * np.exp(growth), skew[column]))
        n_directions += 1
        slopes = slopes - regression * slopes[k]
        curvature = curvature - information * np.outer(regression, regression)
    return float(chi2.sf(statistic, n_directions)) if n_directions else 1.0


def _task_and_path(fit: "Fit") -> tuple[Task, np.ndarray]:
    """The fit's task again, and the likeliest value of each of its entries."""
    whole = fit.data.as_trials()
    trials = without_blank_rows(whole)
    basis = None if fit.lag_basis is None else fit.lag_basis.numpy()
    task = make_task(trials, len(fit.hidden), fit.penalty, fit.mask, basis)
    if task.trials.is_complete:
        return task, task.trials.values
    is_up = flat_rows(fit.posterior.magnetization).numpy() >= 0
    if trials.n_rows < whole.n_rows:
        is_up = is_up[is_seen(whole.values).any(1)]
    return task, np.where(is_up, np.int8(1), np.int8(-1))


def errors_and_tests(fit: "Fit", progress: bool) -> pd.DataFrame:
    """The part of `Fit.edges` that does not depend on its levels."""
    if not fit.converged:
        warn("The fit did not converge, so its errors and tests are rough. Pass it as initial= to go on with it.")
    task, spins = _task_and_path(fit)
    parameters = task.parameters_of(fit.network)
    gaussian = gaussian_at(task, parameters, spins, fit.seed, progress)
    n = task.n_spins
    numbers = Parameters(np.tile(np.arange(task.free.matrix.shape[1]), (n, 1)))
    columns = task.by_pair(numbers)[0]
    is_free = task.by_pair(task.free)
    basis = np.zeros((1, 0)) if task.history is None else task.history.basis
    contrasts = np.column_stack([np.ones(2), [basis[0], basis.sum(0)]])  # the first lag, and the sum over lags
    errors = np.zeros((n, n, 2))
    p_values = np.full((n, n), np.nan)
    for i, target in enumerate(progress_bar(gaussian.targets(), "Edges", progress, total=n)):
        for j in np.flatnonzero(is_free[i].any(-1)):
            own = columns[j, is_free[i, j]]
            weights = contrasts[:, is_free[i, j]]
            errors[i, j] = np.sqrt((weights @ target.covariance[np.ix_(own, own)] * weights).sum(1))
            p_values[i, j] = _p_value(target, own, parameters.matrix[i], gaussian.information.skew[i])

    filters = fit.network.filters.detach().numpy()
    found = {"coupling": filters[..., 0], "standard_error": errors[..., 0]}
    if task.history is not None:
        found |= {"total": filters.sum(-1), "total_error": errors[..., 1]}
    return pairs_table(fit.network, found | {"p_value": p_values})


def pairs_table(network: Network, matrices: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each ordered pair, with its kind and its entry of each `(target, source)` matrix."""
    sources, targets = np.indices((network.n_spins,) * 2).reshape(2, -1)
    labels = np.array(network.names or range(network.n_spins))
    touches_hidden = np.isin(sources, network.hidden) | np.isin(targets, network.hidden)
    table = {
        "source": labels[sources],
        "target": labels[targets],
        "kind": np.select([touches_hidden, sources == targets], ["hidden", "self"], "seen"),
    }
    return pd.DataFrame(table | {name: matrix[targets, sources] for name, matrix in matrices.items()})


def at_levels(table: pd.DataFrame, level: float, fdr: float) -> pd.DataFrame:
    """Add the intervals and the discoveries."""
    table = with_discoveries(table, fdr, table.kind)
    half_width = norm.ppf((1 + level) / 2) * table.standard_error
    after = list(table.columns).index("standard_error") + 1
    table.insert(after, "lower", table.coupling - half_width)
    table.insert(after + 1, "upper", table.coupling + half_width)
    return table
