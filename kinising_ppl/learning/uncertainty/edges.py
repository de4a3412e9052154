"""The error of each coupling, and a test of each pair's whole filter."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import chi2, norm

from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.penalised import Penalised
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.term import NONE
from kinising_ppl.learning.uncertainty.laplace import Gaussian, gaussian_at
from kinising_ppl.learning.uncertainty.likelihood_ratio import statistic_of_no_effect
from kinising_ppl.learning.uncertainty.significance import with_discoveries
from kinising_ppl.models.network import Network

_WEAK = 1.0  # the precision under which pairs are tested: a coupling of 1 multiplies the odds by 55


def _weakened(penalised: Penalised) -> Penalised:
    """Tests must not depend on how hard a fit shrank. Hidden spins keep their prior, as only it may pin them down."""
    design = penalised.prior.design
    own = penalised.prior.precision
    weak = min(_WEAK, penalised.likelihood.first_precision / 2)
    precision = np.where(design.sources == NONE, np.minimum(own, weak), weak)
    hidden = design.data.hidden
    precision[hidden] = np.maximum(own, precision)[hidden]
    precision[:, hidden] = np.maximum(own, precision)[:, hidden]
    return replace(penalised, prior=FixedPrior(design, precision))


def _by_pair(gaussian: Gaussian, matrix: np.ndarray) -> np.ndarray:
    """`(source, depth, depth)`: the blocks of a target's matrix that belong to each pair."""
    design = gaussian.prior.design
    columns = design.pair_columns
    return matrix[columns[:, :, None], columns[:, None]] * (columns != NONE)[:, :, None] * (columns != NONE)[:, None]


def errors_and_tests(penalised: Penalised, point: np.ndarray, path: np.ndarray | None, progress: bool) -> pd.DataFrame:
    """The part of `Fit.edges` that does not depend on its levels."""
    likelihood = penalised.likelihood
    design = likelihood.design
    posterior = gaussian_at(penalised, point, path, progress)
    weak = _weakened(penalised)
    mode, path = weak.mode_near(point, path)
    gaussian = gaussian_at(weak, mode, path, progress)
    # What a weight adds to its pair's first lag, and to the sum over lags.
    contrasts = design.by_pair(np.hstack([[t.lag_profiles[:, 0], t.lag_profiles.sum(1)] for t in design.terms]))
    skew = design.by_pair(gaussian.information.skew)

    def of_target(target: int) -> np.ndarray:
        covariances = _by_pair(posterior, posterior.covariance(target))
        errors = np.sqrt(np.einsum("csk,skl,csl->cs", contrasts, covariances, contrasts))
        statistic, n_directions = statistic_of_no_effect(
            design.by_pair(design.matrix(mode)[target]),
            _by_pair(gaussian, gaussian.covariance(target)),
            _by_pair(gaussian, gaussian.prior.block(target)),
            skew[target],
        )
        is_tested = design.by_pair(design.free[target]).any(-1)
        return np.vstack([errors, np.where(is_tested, chi2.sf(statistic, np.maximum(n_directions, 1)), np.nan)])

    with single_threaded_blas():
        rows = progress_bar(thread_map(of_target, range(design.n_spins)), "Edges", progress, design.n_spins)
        errors, total_errors, p_values = np.stack(list(rows), axis=1)
    couplings, totals = (design.by_pair(design.matrix(point)) * contrasts[:, None]).sum(-1) * design.units
    found = {"coupling": couplings, "standard_error": errors * design.units}
    if design.n_lags > 1:
        found |= {"total": totals, "total_error": total_errors}
    return pairs_table(likelihood.network(point), found | {"p_value": p_values})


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
