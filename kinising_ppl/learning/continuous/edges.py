"""The error of each coupling, from the whole curvature of the evidence."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from kinising_ppl.core.errors import warn
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.learning.continuous.likelihood import likelihood_of
from kinising_ppl.learning.continuous.posterior import Penalised
from kinising_ppl.learning.continuous.priors import precision_of
from kinising_ppl.learning.continuous.result import ContinuousFit
from kinising_ppl.learning.uncertainty.edges import pairs_table

_RELAXED = 0.01  # the precision that is left of the prior on couplings among seen spins, when they are tested


def _covariance(curvature: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Away from a mode, or where the data says nothing, the evidence may curve upward. That counts as flat."""
    scales = (np.abs(curvature.diagonal()) + precisions) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * curvature * scales)
    scaled = (vectors * values.clip(0)) @ vectors.T + np.diag(scales**2 * precisions + 1e-12)
    return scales[:, None] * np.linalg.inv(scaled) * scales


def errors_and_tests(fit: ContinuousFit, progress: bool) -> pd.DataFrame:
    """The part of `edges` that does not depend on its levels."""
    likelihood = likelihood_of(fit.data, len(fit.hidden), like=fit.network)
    likelihood.refuse_edges()
    if not fit.converged:
        warn("The fit did not converge, so its errors and tests are rough. Pass it as initial= to go on with it.")
    n = likelihood.n_spins
    free = np.ones((n, n + 1), dtype=bool)
    free[:, :-1] = True if fit.mask is None else fit.mask.numpy()
    posterior = Penalised(likelihood, precision_of(fit.penalty, likelihood), free, fit.seed)
    point = likelihood.point_of(fit.network)
    with single_threaded_blas():
        entries, curvature = posterior.curvature_at(point, progress)
    precisions = posterior.precisions[entries]
    errors = np.zeros(len(point))
    errors[entries] = np.sqrt(_covariance(curvature, precisions).diagonal())

    # A test does without the shrinkage among seen spins, and then without the tested coupling's own prior.
    is_among_seen = np.zeros(len(point), dtype=bool)
    likelihood.parts(is_among_seen)[0][np.ix_(likelihood.seen, likelihood.seen)] = True
    relaxed = np.where(is_among_seen[entries], np.minimum(precisions, _RELAXED), precisions)
    covariance = _covariance(curvature, relaxed)
    estimates = point[entries] + covariance @ ((precisions - relaxed) * point[entries])
    variances = covariance.diagonal()
    p_values = np.full(len(point), np.nan)
    p_values[entries] = 2 * norm.sf(np.abs(estimates) / np.sqrt(variances * (1 - relaxed * variances).clip(1e-3)))

    columns = {
        "coupling": to_numpy(fit.network.couplings),
        "standard_error": likelihood.parts(errors)[0][:, :-1] * likelihood.units,
        "p_value": likelihood.parts(p_values)[0][:, :-1],
    }
    return pairs_table(fit.network, columns)
