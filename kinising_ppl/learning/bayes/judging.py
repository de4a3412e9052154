"""Whether draws can be trusted. Each problem is a sentence with its mend."""

import numpy as np
import torch

from kinising_ppl.core.arviz_versions import largest_r_hat
from kinising_ppl.learning.bayes.groups import Draws
from kinising_ppl.learning.bayes.whitening import Whitened

MOST_R_HAT = 1.05
_FEWEST_SVI_STEPS = 200  # with fewer, the last fifth of the run is too short to show a trend
_MOST_SHIFT = 0.5  # of a posterior mean from its mode, in standard deviations


def judge_chains(draws: Draws, n_divergent: int, has_hidden: bool) -> tuple[float, list[str]]:
    """The largest R-hat of aligned draws, and the problems."""
    values = torch.cat([value.reshape(*value.shape[:2], -1) for value in draws.values()], -1).numpy()
    values = values[..., values.any((0, 1))]  # a parameter that is held at zero has nothing to mix
    r_hat = largest_r_hat(values)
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


def judge_elbo(history: np.ndarray) -> list[str]:
    """SVI has settled if the last tenth of its steps gained less than a nat, beyond noise, on the tenth before."""
    earlier, later = np.array_split(history[-max(len(history) // 5, 4) :], 2)
    noise = np.sqrt(earlier.var() / len(earlier) + later.var() / len(later))
    if len(history) >= _FEWEST_SVI_STEPS and later.mean() - earlier.mean() < 1 + 3 * noise:
        return []
    return [
        "The ELBO had not settled when SVI stopped, so the draws may be far from the posterior. Raise n_iterations."
    ]


def judge_skew(potential: Whitened, mode: torch.Tensor, noise: torch.Tensor) -> list[str]:
    """Whether a posterior's mean lies far from its mode, from standard normal `noise` in whitened coordinates.

    To first order in the skew, the mean lies at minus the gradient, averaged over the Gaussian.
    Opposite points cancel the gradient's linear part, which would only add noise.
    """
    assert potential.axes is not None
    pulls = torch.stack([potential.gradient(mode + point) + potential.gradient(mode - point) for point in noise]) / 2
    shifts = pulls @ potential.axes / potential.axes.norm(dim=0)
    sizes, errors = shifts.mean(0).abs(), shifts.std(0) / len(noise) ** 0.5
    if (sizes - 2 * errors).max() < _MOST_SHIFT:
        return []
    return [
        f"The posterior is skewed: some of its means lie about {sizes.max():.1f} standard deviations from those of "
        "this Gaussian. Use method='nuts'."
    ]
