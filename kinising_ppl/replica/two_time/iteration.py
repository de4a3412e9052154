"""One iteration of the two-time equations on a fresh population."""

import math
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.replica.two_time.sampler import Problem, run_chains
from kinising_ppl.replica.two_time.single_spin import Ensemble, Prior, grow_paths

_DISCARDED = 4  # sweeps, times the thinning
_DRAWS = 4


class State(NamedTuple):
    """The posterior's order parameters. The first two are kept as differences, which are small at strong coupling."""

    spread: np.ndarray  # C - Q, the posterior covariance of a hidden spin's path
    susceptibility: np.ndarray  # R - D, that of sigma with gamma
    conjugate: np.ndarray  # q

    @classmethod
    def ignorant(cls, prior: Prior) -> "State":
        """Q = D = q = 0."""
        return cls(prior.correlation, prior.response, np.zeros_like(prior.response))


class Population(NamedTuple):
    """Hidden spins, `(path, row)`: the truth, and their magnetizations by two independent chains."""

    truth: np.ndarray
    from_the_truth: np.ndarray
    from_the_prior: np.ndarray


class _Chain(NamedTuple):
    magnetization: np.ndarray
    spins: np.ndarray
    scores: np.ndarray


def _positive(matrix: np.ndarray, power: float = 1.0) -> np.ndarray:
    """A power of a symmetric matrix whose negative eigenvalues are set to zero."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return axes * values.clip(0) ** power @ axes.T


def _problem(ensemble: Ensemble, state: State) -> Problem:
    hidden_share = 1 - ensemble.observed_fraction
    identity = np.eye(ensemble.n_steps + 1)
    covariance = ensemble.strength**2 * hidden_share * state.spread
    memory = (ensemble.reaction * hidden_share * state.susceptibility + ensemble.self_coupling * identity).T.copy()
    penalty = ensemble.strength**2 * _positive(state.conjugate)
    coupling = np.linalg.eigvalsh(penalty)[-1] * identity - penalty
    stiffness = 0.7 * ensemble.update_probability * max(np.linalg.eigvalsh(covariance)[-1], 0)
    return Problem(
        root=_positive(covariance, 0.5),
        memory=memory,
        flip_factors=np.exp(np.stack([-4 * memory, 4 * memory]).clip(-300, 300)),
        penalty=penalty,
        coupling=coupling,
        coupling_root=_positive(coupling, 0.5),
        update_probability=ensemble.update_probability,
        self_coupling=ensemble.self_coupling,
        is_markov=ensemble.symmetry == 0,
        n_kicks=max(2, math.ceil(2 * math.sqrt(stiffness))),
    )


class _Sampler:
    """Draws true paths with the fields that an observer would know, and runs two chains on each one's posterior."""

    def __init__(self, ensemble: Ensemble, prior: Prior, state: State, generator: np.random.Generator) -> None:
        self.ensemble = ensemble
        self.prior = prior
        self.generator = generator
        self.problem = _problem(ensemble, state)
        hidden_share = 1 - ensemble.observed_fraction
        known = ensemble.strength**2 * (prior.correlation - hidden_share * state.spread)  # k^2 Q-tilde
        self.known_reaction = ensemble.reaction * (prior.response - hidden_share * state.susceptibility)
        pair = np.block([[known, self.known_reaction], [self.known_reaction.T, self.problem.penalty]])
        self.pair_root = _positive(pair, 0.5)

    def _start(self, psi_noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A path from the dynamics, given the known part of its Gaussian field, and the vector behind the rest."""
        white = self.generator.standard_normal(psi_noise.shape)
        return grow_paths(self.ensemble, self.prior, psi_noise + white @ self.problem.root, self.generator), white

    def chains(self, n_paths: int, thinning: int, *, is_seen: bool) -> tuple[np.ndarray, list[_Chain]]:
        """The truth is an exact draw of the posterior, so the first chain starts there. The second knows nothing."""
        problem = self.problem
        pair = self.generator.standard_normal((n_paths, len(self.pair_root))) @ self.pair_root
        psi_noise, phi_noise = np.split(pair, 2, axis=1)
        truth, true_white = self._start(psi_noise)
        psi = psi_noise + truth @ self.known_reaction.T + self.ensemble.bias
        phi = phi_noise + truth @ problem.penalty
        guess, white = (truth, self.generator.standard_normal(truth.shape)) if is_seen else self._start(psi_noise)
        chains = []
        for spins, own_white, n_discarded in ((truth, true_white, 1), (guess, white, _DISCARDED)):
            fields = psi + own_white @ problem.root + spins @ problem.memory
            schedule = (n_discarded * thinning, _DRAWS, thinning)
            found = run_chains(problem, spins.copy(), own_white, fields, phi, is_seen, schedule, self.generator)
            chains.append(_Chain(*found))
        return truth, chains


def _product_of_means(chains: list[_Chain], left: str, right: str) -> np.ndarray:
    """E[mean(left) mean(right)^T]. Each factor comes from another chain, so that their noise adds no bias."""
    first, second = ({name: getattr(chain, name).mean(1) for name in (left, right)} for chain in chains)
    return (first[left].T @ second[right] + second[left].T @ first[right]) / (2 * len(first[left]))


def _covariance(chains: list[_Chain], left: str, right: str) -> np.ndarray:
    """The posterior covariance of two quantities, averaged over the population."""
    n_rows = chains[0].spins.shape[-1]
    pairs = [[getattr(chain, name).reshape(-1, n_rows) for name in (left, right)] for chain in chains]
    return np.mean([a.T @ b / len(a) for a, b in pairs], axis=0) - _product_of_means(chains, left, right)


def iterate(
    ensemble: Ensemble, prior: Prior, state: State, n_paths: int, thinning: int, generator: np.random.Generator
) -> tuple[State, Population]:
    """The order parameters that a population of `n_paths` hidden spins has under these."""
    sampler = _Sampler(ensemble, prior, state, generator)
    truth, hidden = sampler.chains(n_paths, thinning, is_seen=False)
    _, seen = sampler.chains(n_paths // 2, (thinning + 1) // 2, is_seen=True)
    if not all(np.isfinite(part).all() for chain in (*hidden, *seen) for part in chain):
        raise InputError("The two-time theory's fields have left the range of floats. Use weaker couplings.")
    of_seen, of_hidden = (_product_of_means(chains, "scores", "scores") for chains in (seen, hidden))
    conjugate = ensemble.observed_fraction * of_seen + (1 - ensemble.observed_fraction) * of_hidden
    new = State(_covariance(hidden, "spins", "spins"), _covariance(hidden, "spins", "scores"), conjugate)
    return new, Population(truth, hidden[0].magnetization, hidden[1].magnetization)
