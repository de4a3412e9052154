"""`method="belief"`: belief propagation over each spin's parents, for a sparse network of any size.

It is exact where the unseen spins, unrolled in time, form no loop, and so in a large random sparse network.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kinising_ppl.core.checks import memory_refusal, positive_number, real_number, whole_number
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.parents import field_from_a_child, mean_given_parents
from kinising_ppl.core.data.encoding import UNSEEN, seen_part
from kinising_ppl.core.errors import warn
from kinising_ppl.inference.engines import Engine
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.problem import Problem

_MOST_LOOPS = 0.2  # for each spin that may be unseen


class _Graph(NamedTuple):
    """The couplings from spins that are ever unseen. Those onto spin i are `firsts[i]:firsts[i + 1]`."""

    firsts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


@compiled()
def _sweep(
    graph: _Graph,
    spins: np.ndarray,
    steps: np.ndarray,
    known: np.ndarray,
    fields: np.ndarray,
    from_parents: np.ndarray,
    from_children: np.ndarray,
    damping: float,
) -> float:
    """Renew the messages of the steps into these rows, and return the largest change of a mean.

    `fields` is the sum of all messages to each unseen entry, and `known` is the field that the seen ones make.
    """
    most = np.diff(graph.firsts).max()
    edges = np.empty(most, dtype=np.int64)
    weights, means = np.empty((2, most))
    given = np.empty((most, 2))
    largest = 0.0
    for t in steps:
        for i in range(spins.shape[1]):
            n = 0
            for edge in range(graph.firsts[i], graph.firsts[i + 1]):
                if spins[t - 1, graph.sources[edge]] == UNSEEN:
                    edges[n], weights[n] = edge, graph.weights[edge]
                    means[n] = np.tanh(fields[t - 1, graph.sources[edge]] - from_children[t, edge])
                    n += 1
            if not n and spins[t, i] != UNSEEN:
                continue
            mean = mean_given_parents(known[t, i], weights[:n], means[:n], given[:n])
            child = float(spins[t, i])
            if spins[t, i] == UNSEEN:
                child = np.tanh(fields[t, i] - from_parents[t, i])
                change = (1 - damping) * (np.arctanh(mean) - from_parents[t, i])
                largest = max(largest, abs(np.tanh(fields[t, i] + change) - np.tanh(fields[t, i])))
                from_parents[t, i] += change
                fields[t, i] += change
            for j in range(n):
                source = graph.sources[edges[j]]
                change = (1 - damping) * (field_from_a_child(child, given[j]) - from_children[t, edges[j]])
                largest = max(largest, abs(np.tanh(fields[t - 1, source] + change) - np.tanh(fields[t - 1, source])))
                from_children[t, edges[j]] += change
                fields[t - 1, source] += change
    return largest


def _short_loops(from_unseen: csr_array, is_ever_unseen: np.ndarray) -> float:
    """For each unseen spin: pairs of children with another unseen parent in common, and two ways to one grandchild."""
    links = csr_array((from_unseen != 0).astype(np.float64))
    shared = links.T @ links
    shared.setdiag(0)
    counts = np.append(shared.data, (links[is_ever_unseen] @ links).data)
    return float((counts * (counts - 1)).sum() / 2 / max(is_ever_unseen.sum(), 1))


def _refusal(problem: Problem) -> str | None:
    n_edges = np.count_nonzero(problem.arrays()[0][..., problem.trials.unseen.any(0)], axis=(1, 2)).max()
    n_bytes = 8.0 * problem.trials.n_rows * (n_edges + 6 * problem.network.n_spins)
    return memory_refusal(n_bytes, "Belief propagation", "Pass less data at a time, or use method='auto'.")


def infer(problem: Problem, *, damping: float = 0.0, tolerance: float = 1e-6, max_iterations: int = 200) -> Posterior:
    """Sweep forward and backward in turn, at some hundred operations for each coupling from an unseen spin and row."""
    damping, tolerance = real_number("damping", damping, 0, 0.99), positive_number("tolerance", tolerance)
    max_iterations = whole_number("max_iterations", max_iterations, 1)
    ENGINE.require(problem)
    problem.require_precision()
    all_couplings, drive = problem.arrays()
    magnetization = problem.trials.values.astype(np.float64)
    n_sweeps, residual, loops = 0, 0.0, 0.0
    for couplings, rows in zip(all_couplings, problem.rows_by_network(), strict=True):
        spins = problem.trials.values[rows]
        is_ever_unseen = (spins == UNSEEN).any(0)
        sparse = csr_array(couplings * is_ever_unseen)
        graph = _Graph(sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data)
        known = np.roll(seen_part(spins), 1, axis=0) @ couplings.T + drive[problem.drive_of_row[rows]]
        steps = np.flatnonzero(problem.trials.has_next[rows]) + 1
        fields, from_parents = np.zeros((2, *spins.shape))
        from_children = np.zeros((len(spins), len(graph.weights)))
        for sweep in range(1, max_iterations + 1):
            orders = steps, steps[::-1].copy()
            change = max(
                _sweep(graph, spins, each, known, fields, from_parents, from_children, damping) for each in orders
            )
            n_sweeps = max(n_sweeps, sweep)
            if change < tolerance:
                break
        residual, loops = max(residual, change), max(loops, _short_loops(sparse, is_ever_unseen))
        magnetization[rows] = np.where(spins == UNSEEN, np.tanh(fields), spins)
    if residual >= tolerance:
        warn(f"Belief propagation did not converge in {n_sweeps} sweeps. Raise damping, or use method='gibbs'.")
    reason = None
    if loops > _MOST_LOOPS:
        reason = f"Belief propagation may be inaccurate here: each unseen spin lies on about {loops:.2g} short loops."
    return posterior_of(
        problem,
        magnetization,
        "belief",
        approximate=True,
        converged=residual < tolerance,
        iterations=n_sweeps,
        residual=residual,
        reason=reason,
    )


ENGINE = Engine(infer, refusal=_refusal)
