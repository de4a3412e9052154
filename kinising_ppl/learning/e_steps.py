"""Approximate E-steps. Each `sweep` passes once over the data, and estimates the objective and its gradient."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from kinising_ppl.core.running import compiled, thread_map
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.vector import add_rows, exp_in_place
from kinising_ppl.inference.cavity import Equations, require_room
from kinising_ppl.inference.gibbs.chain import Influence, fields_of, influence_of, sweep
from kinising_ppl.learning.task import Task
from kinising_ppl.models.dynamics import fill_forward

_ROWS_IN_A_BLOCK = 3200

# The share of the data that a part covers, its log likelihood, and the gradient of that
Part = tuple[float, float, np.ndarray]


@compiled()
def _to_residuals(spins: np.ndarray, has_next: np.ndarray, fields: np.ndarray) -> float:
    """Replace the fields by x - tanh g, or by 0 on a first row, and return the log likelihood of the rows."""
    total, odds = 0.0, np.empty(spins.shape[1])
    fields[0] = 0.0
    for t in range(1, len(spins)):
        row, field = spins[t], fields[t]
        if not has_next[t - 1]:
            continue
        for i in range(len(row)):
            odds[i] = -2 * abs(field[i])
        exp_in_place(odds)
        for first in range(0, len(row), 512):
            product = 1.0
            for i in range(first, min(first + 512, len(row))):
                product *= 1 + odds[i]
                total += min(2 * row[i] * field[i], 0.0)
                field[i] = row[i] - np.copysign((1 - odds[i]) / (1 + odds[i]), field[i])
            total -= np.log(product)
    return total


class Sampling:
    """Stochastic EM: one Gibbs chain that persists while the parameters move. A long recording is taken in blocks."""

    objective = "penalised log joint of the sampled spins"

    def __init__(self, task: Task, parameters: np.ndarray, seed: int) -> None:
        self.task, self.seed, self.n_sweeps = task, seed, 0
        self.unseen, self.has_next = task.trials.values == 0, task.trials.has_next
        self.columns = self.unseen.any(0)
        uniforms = stream(seed, "stochastic EM start").random(self.unseen.shape)
        self.spins = fill_forward(task.problem(parameters), uniforms).astype(np.float64)

    @property
    def magnetization(self) -> np.ndarray:
        """The present draw."""
        return self.spins

    def _block(
        self, first: int, last: int, couplings: np.ndarray, drive: np.ndarray, influence: Influence
    ) -> tuple[float, np.ndarray]:
        """Resample between two rows. Those stay fixed, so that neighbouring blocks can run at once."""
        rows = slice(first, last + 1)
        spins, unseen, has_next, input_rows = (
            self.spins[rows],
            self.unseen[rows].copy(),
            self.has_next[rows].copy(),
            self.task.input_rows[rows],
        )
        unseen[0] &= first == 0
        unseen[-1] &= last == len(self.spins) - 1
        has_next[-1] = False
        fields, sums = fields_of(spins, has_next, couplings, drive[input_rows]), np.zeros(np.count_nonzero(unseen))
        sweep(
            spins,
            unseen,
            has_next,
            fields,
            influence,
            stream(self.seed, "stochastic EM", self.n_sweeps, first),
            1,
            sums,
        )
        value, by_drive = _to_residuals(spins, has_next, fields), np.zeros(drive.shape)
        add_rows(by_drive, input_rows, fields)
        return value, self.task.join(fields[1:].T @ spins[:-1], by_drive)

    def sweep(self, current: Callable[[], np.ndarray]) -> Iterator[Part]:
        """Two blocks at a time, with edges and an order that change from sweep to sweep."""
        self.n_sweeps += 1
        generator, last = stream(self.seed, "stochastic EM order", self.n_sweeps), len(self.spins) - 1
        n_blocks = 2 * max(1, round(last / (2 * _ROWS_IN_A_BLOCK))) if last > 200 else 1
        edges = np.linspace(0, last, n_blocks + 1).astype(np.int64)
        edges[1:-1] += generator.integers(-20, 21, n_blocks - 1)
        for pair in generator.permutation(n_blocks).reshape(-1, min(n_blocks, 2)):
            couplings, drive = self.task.split(current())
            influence = influence_of(couplings, self.columns)
            jobs = [(int(edges[i]), int(edges[i + 1]), couplings, drive, influence) for i in pair]
            values, gradients = zip(*thread_map(lambda job: self._block(*job), jobs), strict=True)
            yield np.diff(edges)[pair].sum() / last, np.sum(values), np.sum(gradients, axis=0)


class MessagePassing:
    """The cavity equations, whose messages persist while the parameters move."""

    objective = "penalised Bethe evidence"

    def __init__(self, task: Task, parameters: np.ndarray, seed: int) -> None:
        self.task, self.rows, problem = task, np.arange(len(task.trials.values)), task.problem(parameters)
        require_room(problem)
        self.messages = Equations(problem, 0, self.rows).start(None)

    @property
    def magnetization(self) -> np.ndarray:
        """The present estimate."""
        return self.messages.magnetization.numpy()

    def sweep(self, current: Callable[[], np.ndarray]) -> Iterator[Part]:
        """Two damped updates, then dL/dJ_ij = sum over t of gamma_i m_j + J_ij gamma'_i (1 - m_j^2)."""
        problem = self.task.problem(current())
        equations = Equations(problem, 0, self.rows)
        for _ in range(2):
            self.messages = equations.update(self.messages, 0.3)[0]
        m, _, surprise, slope, _ = self.messages
        by_coupling = surprise[1:].T @ m[:-1] + problem.couplings[0] * (slope[1:].T @ (1 - m[:-1] ** 2))
        by_drive = torch.zeros_like(problem.drive).index_add_(0, torch.from_numpy(self.task.input_rows), surprise)
        yield (
            1.0,
            self.messages.evidence_by_row(equations.unseen).sum().item(),
            self.task.join(by_coupling.numpy(), by_drive.numpy()),
        )
