"""Predictions one step ahead by a bootstrap particle filter (Gordon, Salmond and Smith, 1993).

It serves past the exact range, and for a unit that is held out of a network with history. Each particle then carries
its own recent spikes of that unit. The twisted filter of the evidence cannot serve, since it looks at later rows.
"""

import math

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.data.encoding import UNSEEN
from kinising_ppl.inference.parallel.exact.prediction import LARGEST_EXPONENT
from kinising_ppl.models.history import SPIKE_HEIGHT, by_source
from kinising_ppl.models.problem import Problem


@compiled()
def _add(total: np.ndarray, factor: float, term: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * term[i]


@compiled()
def _log_likelihood(row: np.ndarray, odds_of_down: np.ndarray) -> float:
    """Of the seen entries. A logarithm is slow, so one is taken only when the product nears underflow."""
    total = 0.0
    product = 1.0
    for i in range(len(row)):
        if row[i] != UNSEEN:
            product *= (1.0 if row[i] == 1 else odds_of_down[i]) / (1 + odds_of_down[i])
            if product < 1e-100:
                total += math.log(max(product, 1e-300))
                product = 1.0
    return total + math.log(product)


@compiled()
def _filter(
    spins: np.ndarray,
    outgoing: np.ndarray,
    drive: np.ndarray,
    held_out: np.ndarray,
    feedback: np.ndarray,
    n_particles: int,
    generator: np.random.Generator,
    chances: np.ndarray,
) -> float:
    """One trial. Returns the sum over its rows of 1 / (effective particles).

    A spike of unit `held_out[k]` adds `feedback[k, lag - 2]` to later fields.
    """
    n = spins.shape[1]
    memory = feedback.shape[1] + 2
    states = np.zeros((n_particles, n))
    has_fired = np.zeros((n_particles, len(held_out), memory), np.bool_)  # row t is at t % memory
    weights = np.full(n_particles, 1 / n_particles)
    log_weights = np.empty(n_particles)
    odds = np.empty(n)
    inverse_sizes = 0.0
    was_unseen = np.zeros(0, np.int64)
    for t in range(len(spins)):
        shared = drive[t] * (t > 0)
        for j in range(n * (t > 0)):
            if spins[t - 1, j] != UNSEEN:
                _add(shared, float(spins[t - 1, j]), outgoing[j])
        unseen = np.flatnonzero(spins[t] == UNSEEN)
        chances[t] = 0.0
        for particle in range(n_particles):
            odds[:] = shared
            for source in was_unseen:
                _add(odds, states[particle, source], outgoing[source])
            for k in range(len(held_out)):
                for place in range(memory):
                    if has_fired[particle, k, place] and (t - place) % memory >= 2:
                        _add(odds, SPIKE_HEIGHT, feedback[k, (t - place) % memory - 2])
            for i in range(n):
                odds[i] = min(-2 * odds[i], LARGEST_EXPONENT)
            exp_in_place(odds)
            for i in range(n):
                chances[t, i] += weights[particle] / (1 + odds[i])
            log_weights[particle] = math.log(max(weights[particle], 1e-300)) + _log_likelihood(spins[t], odds)
            for spin in unseen:
                states[particle, spin] = 1.0 if generator.random() * (1 + odds[spin]) < 1 else -1.0
            for k, unit in enumerate(held_out):
                has_fired[particle, k, t % memory] = states[particle, unit] > 0
        was_unseen = unseen
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        inverse_sizes += (weights**2).sum()
        if (weights**2).sum() > 2 / n_particles:
            points = (np.arange(n_particles) + generator.random()) / n_particles
            ancestors = np.minimum(np.searchsorted(np.cumsum(weights), points), n_particles - 1)
            states = states[ancestors]
            has_fired = has_fired[ancestors]
            weights[:] = 1 / n_particles
    return inverse_sizes


def filter_ahead(
    problem: Problem, held_out: np.ndarray, n_particles: int, generator: np.random.Generator, chances_of_up: np.ndarray
) -> float:
    """Fill in P(+1 | all earlier rows), and return the harmonic mean of the effective number of particles."""
    couplings, drive = problem.arrays()
    outgoing = np.ascontiguousarray(couplings[0].T)
    lagged = problem.network.lagged_couplings
    feedback = np.zeros((len(held_out), 0, len(outgoing))) if lagged is None else by_source(lagged)[held_out]
    trials = problem.trials
    inverse_sizes = 0.0
    for rows in map(slice, trials.starts[:-1], trials.starts[1:]):
        own_drive = drive[problem.drive_of_row[rows]]
        inverse_sizes += _filter(
            trials.values[rows], outgoing, own_drive, held_out, feedback, n_particles, generator, chances_of_up[rows]
        )
    chances_of_up[trials.starts[:-1]] = np.nan
    return trials.n_rows / inverse_sizes
