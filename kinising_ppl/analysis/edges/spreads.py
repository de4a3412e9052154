"""What the Gaussian at the second fit says of each pair."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.laplace import Gaussian


class Spreads(NamedTuple):
    """All are `(target, source, ...)`, in the units of a point."""

    covariances: np.ndarray  # given the logarithms, if those rescale the couplings
    from_the_logs: np.ndarray  # the rest
    priors: np.ndarray
    from_the_prior: np.ndarray  # the part of the covariance that the prior decides, and not the data
    skew: np.ndarray
    moves: np.ndarray  # the Newton step to each pair's mode, if the second fit did not go there

    @classmethod
    def of(cls, gaussian: Gaussian, apart_from_logs: bool, progress: bool) -> "Spreads":
        design = gaussian.prior.design
        n, width = design.shape
        skew = design.by_pair(gaussian.information.skew)  # first, so that all threads share the sums that it caches

        def of_target(target: int) -> np.ndarray:
            whole = gaussian.covariance(target)
            ties = whole[:width, width:] * apart_from_logs
            from_the_logs = ties @ np.linalg.solve(whole[width:, width:], ties.T)
            covariance = whole[:width, :width] - from_the_logs
            prior = np.diag(gaussian.prior.precision[target])
            return design.pair_blocks(np.stack([covariance, from_the_logs, prior, covariance @ prior @ covariance]))

        with single_threaded_blas():
            found = list(progress_bar(thread_map(of_target, range(n)), "Errors", progress, n))
        covariances, from_the_logs, priors, from_the_prior = np.stack(found, axis=1)
        # Where counts scatter more than the model says, a pair's log posterior counts for less (Wedderburn, 1974).
        factors = gaussian.information.overdispersion()[..., None, None]
        return cls(covariances * factors, from_the_logs, priors / factors, from_the_prior * factors, skew, 0 * skew)


def inverse_among(blocks: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Of each pair's block, among its free weights."""
    both_free = is_free[..., None] & is_free[..., None, :]
    return np.linalg.inv(np.where(both_free, blocks, np.eye(is_free.shape[-1]))) * both_free
