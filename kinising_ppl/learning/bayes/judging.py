"""Whether draws can be trusted. Each problem is a sentence with its mend."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import norm

from kinising_ppl.core.arviz_versions import largest_r_hat
from kinising_ppl.learning.bayes.draws import Draws
from kinising_ppl.learning.optimisers.monitor import Function

MOST_R_HAT = 1.05
_FEWEST_SVI_STEPS = 200  # with fewer, the last fifth of the run is too short to show a trend
_NARROWEST_GUIDE = 0.5
_MOST_SHIFT = 0.5  # of a posterior mean from its mode, in standard deviations


def judge_chains(draws: Draws, n_divergent: int, has_hidden: bool) -> tuple[float, list[str]]:
    """The largest R-hat of aligned draws, and the problems."""
    values = torch.cat([value.reshape(*value.shape[:2], -1) for value in draws.values()], -1).numpy()
    values = values[..., values.any((0, 1))]  # a parameter that is held at zero has nothing to mix
    r_hat = largest_r_hat(values) if values.size else np.nan
    problems = []
    if r_hat >= MOST_R_HAT:
        within_a_chain = max(largest_r_hat(chain[None]) for chain in values)
        chains_differ = len(values) > 1 and r_hat - 1 > 2 * (within_a_chain - 1)
        if chains_differ and has_hidden:
            problems.append(
                f"The chains have found different modes: R-hat is {r_hat:.2f} after alignment. The data does not "
                "settle what each hidden spin does. Lower n_hidden, or use more data."
            )
        else:
            problems.append(f"The chains have not mixed: R-hat is {r_hat:.2f}. Raise n_draws, and the warm-up with it.")
    if n_divergent:
        problems.append(f"{n_divergent} draws diverged, so the posterior may be biased. Raise target_accept.")
    return r_hat, problems


def judge_guide(history: np.ndarray, probes: np.ndarray, gradients: np.ndarray) -> list[str]:
    """Whether SVI reached its optimum. A slow climb can hide in the noise of the ELBO, so the gradients are tested too.

    The last tenth of the steps must gain less than a nat, beyond noise, on the tenth before. And at the optimum, over
    draws from the guide, the posterior's gradient has a mean of zero and a covariance of -1 with its own coordinate.
    """
    earlier, later = np.array_split(history[-max(len(history) // 5, 4) :], 2)
    noise = np.sqrt(earlier.var() / len(earlier) + later.var() / len(later))
    has_settled = len(history) >= _FEWEST_SVI_STEPS and later.mean() - earlier.mean() < 1 + 3 * noise
    by_chance = norm.isf(0.01 / probes.shape[1]) / np.sqrt(len(probes))
    shifts = np.abs(gradients.mean(0)) / gradients.std(0)
    widths = -(probes - probes.mean(0)) * (gradients - gradients.mean(0))  # the guide's variance over the best one
    is_too_narrow = widths.mean(0) + by_chance * widths.std(0) < _NARROWEST_GUIDE
    if has_settled and shifts.max() < _MOST_SHIFT + by_chance and not is_too_narrow.any():
        return []
    return [
        "The ELBO had not settled when SVI stopped, so the draws may be far from the posterior. Raise n_iterations."
    ]


def judge_gaussian(
    log_density: Function, mode: np.ndarray, deviations: np.ndarray, in_errors: Callable[[np.ndarray], np.ndarray]
) -> list[str]:
    """Whether a posterior falls as a Gaussian does at some of that one's draws, and has its mean near its mode.

    To first order in the skew, the mean lies the covariance times the gradient, averaged over the Gaussian, from the
    mode. `in_errors` turns gradients into such shifts, in standard deviations. Opposite points cancel the gradient's
    linear part, which would only add noise.
    """
    values, gradients = map(np.array, zip(*map(log_density, [*(mode + deviations), *(mode - deviations)]), strict=True))
    size = np.count_nonzero(deviations.any(0))
    shifts = in_errors(np.mean(np.split(gradients, 2), axis=0))
    sizes, errors = np.abs(shifts.mean(0)), shifts.std(0) / len(shifts) ** 0.5
    if (sizes - 2 * errors).max() >= _MOST_SHIFT:
        return [
            f"The posterior is skewed: some of its means lie about {sizes.max():.1f} standard deviations from those of "
            "this Gaussian. Use method='nuts'."
        ]
    # Under a Gaussian, a draw lies half a nat for each dimension below the mode.
    if not abs(log_density(mode)[0] - np.median(values) - size / 2) < size / 4 + 1:
        return ["The posterior is far from Gaussian: its density falls faster or more slowly. Use method='nuts'."]
    return []
