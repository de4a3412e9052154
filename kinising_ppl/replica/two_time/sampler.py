"""Markov chains on one spin's posterior, over its path sigma and the unknown part zeta of its field.

    P(sigma, zeta)  ~  Normal(zeta) exp(phi . sigma - sigma . penalty sigma / 2) prod_t P(sigma(t + 1) | sigma(t), g(t))
    g = psi + zeta + memory sigma

The field moves by split Hamiltonian steps (Shahbaba et al., 2014), in which the motion under its prior is exact. The
path moves by flips of single rows and, where spins are sluggish, of whole stretches. Where `memory` is only a
self-coupling, the whole path is drawn at once instead.
"""

import math
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place

_STRETCHES = 8  # in a sweep
_ANGLE = 1.44  # of a Hamiltonian trajectory; nearly the quarter turn that would give an independent draw of the prior


class Problem(NamedTuple):
    """What all paths of a population share. Each matrix is `(row, row)`."""

    root: np.ndarray  # symmetric; zeta is this times a standard normal vector
    memory: np.ndarray  # transposed: `[t]` is what sigma(t) adds to the field on each row
    flip_factors: np.ndarray  # exp(4 s memory), for s = -1 and +1
    penalty: np.ndarray  # k^2 q
    coupling: np.ndarray  # M = c I - penalty, with c the penalty's largest eigenvalue
    coupling_root: np.ndarray
    update_probability: float
    self_coupling: float
    is_markov: bool
    n_kicks: int


@compiled(inline=True)
def _add_product(out: np.ndarray, factor: float, matrix: np.ndarray, vector: np.ndarray) -> None:
    """out += factor * vector @ matrix."""
    for t in range(len(vector)):
        weight = factor * vector[t]
        row = matrix[t]
        for u in range(len(out)):
            out[u] += weight * row[u]


@compiled()
def _likelihood(spins: np.ndarray, fields: np.ndarray, delta: float, scores: np.ndarray) -> float:
    """The log probability of the path's steps. Its gradient gamma is written to `scores`."""
    n_steps = len(spins) - 1
    for t in range(n_steps):
        scores[t] = -2 * spins[t + 1] * fields[t]
    exp_in_place(scores[:n_steps])
    total = 0.0
    product = 1.0
    for t in range(n_steps):
        drawn = 1 / (1 + scores[t])
        probability = (1 - delta) * (spins[t] == spins[t + 1]) + delta * drawn
        scores[t] = 2 * spins[t + 1] * (1 - drawn) * delta * drawn / probability
        product *= probability
        if product < 1e-100:
            total += math.log(product)
            product = 1.0
    scores[n_steps] = 0.0
    return total + math.log(product)


@compiled()
def _move_field(
    problem: Problem,
    spins: np.ndarray,
    white: np.ndarray,
    fields: np.ndarray,
    scores: np.ndarray,
    work: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """One Hamiltonian step on `white`, the standard normal vector behind zeta. It updates the fields and the scores."""
    position, momentum, shift, new_fields, new_scores = work[0], work[1], work[2], work[3], work[4]
    angle = _ANGLE / problem.n_kicks
    cosine, sine = math.cos(angle), math.sin(angle)
    gain = -_likelihood(spins, fields, problem.update_probability, scores)
    for t in range(len(white)):
        position[t] = white[t]
        momentum[t] = generator.standard_normal()
        new_fields[t] = fields[t]
        gain += (position[t] ** 2 + momentum[t] ** 2) / 2
    _add_product(momentum, angle / 2, problem.root, scores)
    likelihood = 0.0
    for kick in range(problem.n_kicks):
        for t in range(len(white)):
            turned = cosine * position[t] + sine * momentum[t]
            momentum[t] = cosine * momentum[t] - sine * position[t]
            shift[t] = turned - position[t]
            position[t] = turned
        _add_product(new_fields, 1.0, problem.root, shift)
        likelihood = _likelihood(spins, new_fields, problem.update_probability, new_scores)
        _add_product(momentum, angle / 2 if kick == problem.n_kicks - 1 else angle, problem.root, new_scores)
    for t in range(len(white)):
        gain -= (position[t] ** 2 + momentum[t] ** 2) / 2
    if math.log(generator.random()) < gain + likelihood:
        for t in range(len(white)):
            white[t] = position[t]
            fields[t] = new_fields[t]
            scores[t] = new_scores[t]


@compiled(inline=True)
def _set_row(spins: np.ndarray, t: int, spin: float, delta: float, up: np.ndarray, stays: np.ndarray) -> None:
    spins[t] = spin
    for u in range(max(t - 1, 0), min(t + 1, len(spins) - 1)):
        up[u] = (1 + spins[u + 1]) / 2
        stays[u] = (1 - delta) * (spins[u] == spins[u + 1])


@compiled()
def _flip_rows(
    problem: Problem,
    spins: np.ndarray,
    phi: np.ndarray,
    fields: np.ndarray,
    means: np.ndarray,
    work: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """Draw each row's spin given all else, and write its conditional mean to `means`."""
    n_steps = len(spins) - 1
    delta = problem.update_probability
    odds, up, stays, inverse = work[0], work[1], work[2], work[3]  # of down; 1 where a step ends up; 1 - delta or 0
    is_stale = True
    for t in range(n_steps + 1):
        if is_stale:
            for u in range(n_steps):
                odds[u] = min(max(-2 * fields[u], -300.0), 300.0)
                up[u] = (1 + spins[u + 1]) / 2
                stays[u] = (1 - delta) * (spins[u] == spins[u + 1])
            exp_in_place(odds[:n_steps])
            for u in range(n_steps):
                inverse[u] = 1 / (stays[u] + delta * (up[u] + (1 - up[u]) * odds[u]) / (1 + odds[u]))
            is_stale = False
        spin = spins[t]
        _set_row(spins, t, -spin, delta, up, stays)
        factors = problem.flip_factors[int(spin > 0), t]
        ratio = 1.0  # of the path's probability after a flip to that before
        for u in range(n_steps):
            moved = odds[u] * factors[u]
            ratio *= (stays[u] + delta * (up[u] + (1 - up[u]) * moved) / (1 + moved)) * inverse[u]
        _set_row(spins, t, spin, delta, up, stays)
        pull = phi[t] + problem.penalty[t, t] * spin
        for u in range(n_steps + 1):
            pull -= problem.penalty[t, u] * spins[u]
        stay = 1 / (1 + ratio * math.exp(-2 * spin * pull))
        if math.isnan(stay):  # zero times infinity, at very strong coupling
            stay = 1.0
        means[t] = spin * (2 * stay - 1)
        if generator.random() > stay:
            spins[t] = -spin
            for u in range(n_steps + 1):
                fields[u] -= 2 * spin * problem.memory[t, u]
            is_stale = True


@compiled()
def _flip_stretch(
    problem: Problem,
    spins: np.ndarray,
    white: np.ndarray,
    phi: np.ndarray,
    fields: np.ndarray,
    work: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """A Metropolis step that flips a random stretch of rows, and half the time the unknown field that holds it too.

    The stretch often reaches an end, where a flip costs nothing.
    """
    n_rows = len(spins)
    one = min(max(int((2 * generator.random() - 0.5) * n_rows), 0), n_rows)
    other = min(max(int((2 * generator.random() - 0.5) * n_rows), 0), n_rows)
    moved, new_fields, scores = work[0], work[1], work[2]
    for t in range(n_rows):
        moved[t] = spins[t]
        new_fields[t] = fields[t]
    gain = -_likelihood(spins, fields, problem.update_probability, scores)
    for t in range(min(one, other), max(one, other)):
        pull = phi[t] + problem.penalty[t, t] * moved[t]
        for u in range(n_rows):
            pull -= problem.penalty[t, u] * moved[u]
            new_fields[u] -= 2 * moved[t] * problem.memory[t, u]
        gain -= 2 * moved[t] * pull
        moved[t] = -moved[t]
    turns_the_field = generator.random() < 0.5
    for t in range(min(one, other), max(one, other) * turns_the_field):
        for u in range(n_rows):
            new_fields[u] -= 2 * white[t] * problem.root[t, u]
    if math.log(generator.random()) < gain + _likelihood(moved, new_fields, problem.update_probability, scores):
        for t in range(n_rows):
            spins[t] = moved[t]
            fields[t] = new_fields[t]
        for t in range(min(one, other), max(one, other) * turns_the_field):
            white[t] = -white[t]


@compiled()
def _draw_path(
    problem: Problem,
    spins: np.ndarray,
    phi: np.ndarray,
    fields: np.ndarray,
    means: np.ndarray,
    work: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """Given u ~ Normal(M sigma, M), the path is a two-state Markov chain in the field phi + u."""
    n_steps = len(spins) - 1
    delta = problem.update_probability
    odds, noise, leave_up, leave_down = work[0], work[1], work[2], work[3]
    for t in range(n_steps + 1):
        odds[t] = 2 * phi[t]
        noise[t] = generator.standard_normal()
        fields[t] -= problem.self_coupling * spins[t]
        leave_up[t] = 2 * (fields[t] + problem.self_coupling)
        leave_down[t] = -2 * (fields[t] - problem.self_coupling)
    _add_product(odds, 2.0, problem.coupling, spins)
    _add_product(odds, 2.0, problem.coupling_root, noise)
    exp_in_place(odds)
    exp_in_place(leave_up)
    exp_in_place(leave_down)
    for t in range(n_steps - 1, -1, -1):  # the odds of up from this row on, and each chance to flip given that
        falls = delta / (1 + leave_up[t])
        rises = delta / (1 + leave_down[t])
        from_up = (1 - falls) * odds[t + 1] + falls
        from_down = rises * odds[t + 1] + 1 - rises
        leave_up[t] = falls / from_up
        leave_down[t] = rises * odds[t + 1] / from_down
        odds[t] = min(max(odds[t] * from_up / from_down, 1e-100), 1e100)
    up = odds[0] / (1 + odds[0])
    spin = 1.0 if generator.random() < up else -1.0
    for t in range(n_steps + 1):
        spins[t] = spin
        means[t] = 2 * up - 1
        fields[t] += problem.self_coupling * spin
        if t < n_steps:
            up = up * (1 - leave_up[t]) + (1 - up) * leave_down[t]
            if generator.random() < (leave_up[t] if spin > 0 else leave_down[t]):
                spin = -spin


@compiled()
def run_chains(
    problem: Problem,
    spins: np.ndarray,
    white: np.ndarray,
    fields: np.ndarray,
    phi: np.ndarray,
    is_seen: bool,
    schedule: tuple[int, int, int],
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One chain for each path, from these states, which are overwritten.

    `schedule` is the sweeps to discard, the draws to keep, and the sweeps between those. Returns the mean of the spins'
    conditional means, `(path, row)`, and the draws of sigma and of gamma, each `(path, draw, row)`.
    """
    n_discarded, n_draws, thinning = schedule
    n_paths, n_rows = spins.shape
    magnetization = np.zeros((n_paths, n_rows))
    drawn_spins = np.empty((n_paths, n_draws, n_rows))
    drawn_scores = np.empty((n_paths, n_draws, n_rows))
    work = np.empty((5, n_rows))
    scores = np.empty(n_rows)
    for path in range(n_paths):
        means = spins[path].copy()
        for sweep in range(-n_discarded, n_draws * thinning):
            if not is_seen and problem.is_markov:
                _draw_path(problem, spins[path], phi[path], fields[path], means, work, generator)
            elif not is_seen:
                for _ in range(_STRETCHES * (problem.update_probability < 1)):
                    _flip_stretch(problem, spins[path], white[path], phi[path], fields[path], work, generator)
                _flip_rows(problem, spins[path], phi[path], fields[path], means, work, generator)
            _move_field(problem, spins[path], white[path], fields[path], scores, work, generator)
            if sweep >= 0:
                for t in range(n_rows):
                    magnetization[path, t] += means[t] / (n_draws * thinning)
                    drawn_spins[path, sweep // thinning, t] = spins[path, t]
                    drawn_scores[path, sweep // thinning, t] = scores[t]
    return magnetization, drawn_spins, drawn_scores
