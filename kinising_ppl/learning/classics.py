"""The estimates that the field started from: correlations, mean-field inversion, and EM as the textbooks have it."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.checks import listing, one_of, require_memory, whole_number
from kinising_ppl.core.data.encoding import count_seen, is_seen, seen_part
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL, by_family
from kinising_ppl.core.threads import in_chunks
from kinising_ppl.inference.parallel.exact.api import log_evidence
from kinising_ppl.learning.likelihoods.parallel.expected import expected_log_joint
from kinising_ppl.learning.stages import Initial, network_of
from kinising_ppl.models.parallel.network import KineticIsing

_ITERATIONS_OF_AN_M_STEP = 50


def _means(trials: Trials) -> np.ndarray:
    if not trials.ever_seen.all():
        raise InputError("Correlations need every column to be seen at times. Drop the columns of NaN.")
    return seen_part(trials.values).sum(0) / count_seen(trials.values, axis=0)


@by_family
def delayed_correlations(data: SpinData, delay: int = 1) -> torch.Tensor:
    """`(N, N)`: the mean of (x_i(t + delay) - m_i) (x_j(t) - m_j), within trials and over the pairs that were seen.

    A delay of 0 gives the covariance. A pair that is never seen at that delay gets NaN.

    Examples:
        >>> kp.delayed_correlations([[1], [-1], [1], [-1]]).tolist()
        [[-1.0]]
    """
    trials = as_trials(data)
    means = _means(trials)
    later = np.flatnonzero(row_numbers(trials.lengths) >= whole_number("delay", delay))
    if not len(later):
        raise InputError(f"No trial is long enough for a delay of {delay}.")
    require_memory(200.0 * trials.n_columns**2, "The correlations", "Use fewer units.")

    def sums(rows: np.ndarray) -> np.ndarray:
        after = trials.values[rows]
        before = trials.values[rows - delay]
        products = (is_seen(after) * (after - means)).T @ (is_seen(before) * (before - means))
        return np.stack([products, is_seen(after).T.astype(np.float64) @ is_seen(before).astype(np.float64)])

    products, counts = sum(in_chunks(sums, later), np.zeros((2, len(means), len(means))))
    return torch.from_numpy(np.divide(products, counts, out=np.full(counts.shape, np.nan), where=counts > 0))


@by_family
def mean_field_network(data: SpinData, method: str = "tap") -> KineticIsing:
    """Couplings and biases from the correlations alone (Roudi and Hertz, 2011), with nothing hidden and no inputs.

    With C the covariance and D that at a delay of one step, J = A^-1 D C^-1. For `"naive"`, A_ii = 1 - m_i^2.
    `"tap"` multiplies that by 1 - F_i, where F_i (1 - F_i)^2 = (1 - m_i^2) sum_j (J_ij^naive)^2 (1 - m_j^2).
    Both are expansions in weak couplings: the naive estimate is too small, and TAP's too large.

    Examples:
        >>> truth = kp.KineticIsing.random(20, 0.3, seed=0)
        >>> kp.align(kp.mean_field_network(truth.simulate(20_000, seed=0)), truth).relative_error < 0.02
        True
    """
    one_of("method", method, ("naive", "tap"))
    trials = as_trials(data)
    names = np.array(trials.names or range(trials.n_columns))
    means = _means(trials)
    variances = 1 - means**2
    covariance = delayed_correlations(trials, 0).numpy()
    delayed = delayed_correlations(trials, 1).numpy()
    if np.isnan(covariance + delayed).any() or np.linalg.eigvalsh(covariance)[0] < 1e-10:
        raise InputError(
            "The covariance cannot be inverted: some units are constant, identical or never seen together. Use fit."
        )
    couplings = np.linalg.solve(covariance, delayed.T).T / variances[:, None]
    onsager = np.zeros(len(means))
    if method == "tap":
        target = variances * (couplings**2 @ variances)
        if (target > 4 / 27).any():  # the maximum of F (1 - F)^2, at F = 1/3
            raise InputError(
                f"The couplings onto {listing(names[target > 4 / 27])} are too strong for the TAP equation to have a "
                "solution. Use fit, or method='naive'."
            )
        correction = 4 / 3 * np.sin(np.arcsin(np.sqrt(27 * target / 4)) / 3) ** 2  # the cubic's smallest root
        couplings /= 1 - correction[:, None]
        onsager = means * (couplings**2 @ variances)
    return KineticIsing(couplings, np.arctanh(means) - couplings @ means + onsager, names=trials.names)


@by_family
def textbook_em(
    initial: Initial, data: SpinData, n_iterations: int = 20, *, inputs: Inputs | None = None
) -> tuple[KineticIsing, pd.DataFrame]:
    """EM without a penalty and without acceleration (Dempster, Laird and Rubin, 1977). `fit` is far faster.

    The E-step makes a lower bound that touches the log evidence, and the M-step maximises that bound. So in the table,
    each `bound` lies between the `log_evidence` before it and its own.

    Args:
        initial: the network to start from, which says what is hidden. Any lagged couplings stay as they are.
        data: the seen spins.
        n_iterations: pairs of an E-step and an M-step.
        inputs: the stimulus, if the network has input weights.

    Examples:
        >>> spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(100, seed=0)
        >>> network, table = kp.textbook_em(kp.KineticIsing.random(4, n_hidden=1, seed=1), spins, 3)
        >>> table.bound.is_monotonic_increasing
        True
    """
    trials = as_trials(data, inputs)
    network = network_of(initial, PARALLEL)
    assert isinstance(network, KineticIsing)
    evidence = log_evidence(network, trials).sum().item()
    rows = [(evidence, evidence)]
    for _ in range(whole_number("n_iterations", n_iterations)):
        entropy = evidence - expected_log_joint(network, trials).item()
        improved = _m_step(network, trials)
        bound = expected_log_joint(improved, trials, network).item() + entropy
        network = improved
        evidence = log_evidence(network, trials).sum().item()
        rows.append((bound, evidence))
    return network, pd.DataFrame(rows, columns=["bound", "log_evidence"]).rename_axis("iteration")


def _m_step(current: KineticIsing, trials: Trials) -> KineticIsing:
    blocks = {name: torch.tensor(block, requires_grad=True) for name, block in current._parameters().blocks().items()}
    optimiser = torch.optim.LBFGS(blocks.values(), max_iter=_ITERATIONS_OF_AN_M_STEP, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        value = -expected_log_joint(current.replace(**blocks), trials, current) / trials.n_rows
        value.backward()
        return value

    optimiser.step(loss)
    return current.replace(**{name: block.detach() for name, block in blocks.items()})
