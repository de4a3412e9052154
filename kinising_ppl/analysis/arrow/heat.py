"""The stationary entropy production of one network, as the heat that each spin gives off (Seifert, 2012).

That is the mean log ratio of the probability of a spin's moves to that of the moves which would undo them.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit, log_expit

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.glauber.network import Glauber
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.soft.network import SoftSpins

MOST_EXACT = 10  # binary spins
N_RUNS = 16
_DISCARDED = 5  # the first of so many parts of each run
_ROWS_IN_A_TIME_CONSTANT = 2


class Heat(NamedTuple):
    """Each spin's share, and the Monte Carlo error of their sum."""

    by_spin: np.ndarray
    error: float = 0.0


def is_exact(network: Network) -> bool:
    return network.activation == "linear" if isinstance(network, SoftSpins) else network.n_spins <= MOST_EXACT


def _fields(network: Network, states: np.ndarray) -> np.ndarray:
    return states @ to_numpy(network.couplings).T + to_numpy(network.biases)


def _of_parallel_steps(network: Network, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    delayed = np.tanh(_fields(network, states)).T * weights @ states
    return (to_numpy(network.couplings) * (delayed - delayed.T)).sum(1)


def _of_flips(network: Network, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    assert isinstance(network, Glauber)
    along = 2 * states * _fields(network, states)
    after_the_flip = 4 * to_numpy(network.couplings).diagonal() - along
    return network.rate.item() * weights @ (expit(-along) * (log_expit(-along) - log_expit(-after_the_flip)))


def _of_soft_spins(network: Network, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """F^2 / D + dF / dx, with each spin's force F and its diffusion constant D."""
    assert isinstance(network, SoftSpins)
    forces = _fields(network, np.tanh(states)) - network.leak * states
    slopes = to_numpy(network.couplings).diagonal() * (1 - np.tanh(states) ** 2) - network.leak
    return weights @ (2 * forces**2 / to_numpy(network.noise) ** 2 + slopes)


_MEANS: dict[str, Callable[[Network, np.ndarray, np.ndarray], np.ndarray]] = {
    KineticIsing.family: _of_parallel_steps,
    Glauber.family: _of_flips,
    SoftSpins.family: _of_soft_spins,
}


def _stationary_law(moves: np.ndarray) -> np.ndarray:
    """That of a chain with these `(from, to)` probabilities or rates. Its diagonal is overwritten."""
    np.fill_diagonal(moves, 0)
    leaving = moves.sum(1)
    jumps = moves / leaving[:, None]  # a state that is seldom left does no harm to the chain of jumps
    with warnings.catch_warnings():
        warnings.simplefilter("error", linalg.LinAlgWarning)
        try:
            visits = linalg.solve(np.eye(len(moves)) - jumps.T + 1 / len(moves), np.ones(len(moves)))
        except (linalg.LinAlgWarning, ValueError) as error:
            raise InputError(
                "This network all but never passes between some of its states, so its entropy production depends on "
                "where it starts. Use weaker couplings."
            ) from error
    times = visits.clip(0) / leaving
    return times / times.sum()


def _exactly(network: Network) -> np.ndarray:
    if isinstance(network, SoftSpins):
        network._slowest_decay()
        drift = to_numpy(network.drift)
        diffusion = np.broadcast_to(to_numpy(network.noise) ** 2 / 2, len(drift))
        covariance = linalg.solve_continuous_lyapunov(drift, -2 * np.diag(diffusion))
        return (drift @ covariance @ drift.T).diagonal() / diffusion + drift.diagonal()
    numbers = np.arange(2**network.n_spins)[:, None]
    bits = 1 << np.arange(network.n_spins)
    states = np.where(numbers & bits, 1.0, -1.0)
    fields = _fields(network, states)
    if isinstance(network, Glauber):
        moves = np.zeros((len(states), len(states)))
        moves[numbers, numbers ^ bits] = expit(-2 * states * fields)
    else:
        moves = np.exp(fields @ states.T - np.logaddexp(fields, -fields).sum(1, keepdims=True))
    return _MEANS[network.family](network, states, _stationary_law(moves))


def _runs(network: Network, n_rows: int, seed: int) -> np.ndarray:
    """`(run, row, N)`: states from independent starts."""
    if isinstance(network, KineticIsing):
        return network.simulate(n_rows, n_trials=N_RUNS, seed=seed).numpy()
    if isinstance(network, Glauber):
        times = np.arange(n_rows) / network.rate.item() / _ROWS_IN_A_TIME_CONSTANT
        return np.asarray(network.simulate(times[-1], n_trials=N_RUNS, seed=seed).at(times))
    assert isinstance(network, SoftSpins)
    times = np.arange(n_rows) / network.leak / _ROWS_IN_A_TIME_CONSTANT
    return np.asarray(network.replace(reading_noise=None).simulate(times=times, n_trials=N_RUNS, seed=seed).values)


def heat_of(network: Network, n_rows: int, seed: int) -> Heat:
    """Exact if the network allows, and otherwise from `N_RUNS` simulations of so many rows."""
    if is_exact(network):
        return Heat(_exactly(network))
    runs = _runs(network, n_rows, seed)[:, n_rows // _DISCARDED :]
    weights = np.full(runs.shape[1], 1 / runs.shape[1])
    by_run = np.array([_MEANS[network.family](network, states, weights) for states in runs])
    return Heat(by_run.mean(0), float(by_run.sum(1).std(ddof=1) / np.sqrt(N_RUNS)))
