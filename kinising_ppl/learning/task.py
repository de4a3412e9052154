"""What is to be learnt from what: the data, bound once to a network of the right size, and the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import in_chunks
from kinising_ppl.learning.lags import History
from kinising_ppl.learning.priors import Penalty, Prior
from kinising_ppl.models.parallel.history import Spikes
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind

# A standard deviation of about 3. It keeps the bias of a unit that never changes finite, and moves no other.
_WEAKEST_BIAS_PENALTY = 0.1
_MOST_SHARE_OF_SPARSE_SPIKES = 0.12


@dataclass(frozen=True)
class Task:
    """The data with a column for every spin, and the prior on each parameter.

    Attributes:
        blank: the data, bound to a network whose parameters are all zero.
        prior: which gave the two penalties.
        free: false for a parameter held at zero.
        precision: the Gaussian penalty on each parameter.
        lasso: the L1 penalty on each parameter.
        input_scales: what each input is divided by, so that its unit does not matter to an optimiser.
        history: the regressors of the seen spins' past, if any. Their weights come first among the input weights.
        spelled: the prior as a user would write it, if it is a fit's.
        chooses_penalty: whether that is only a start, from which the evidence is to choose.
    """

    blank: Problem
    prior: Prior
    free: Parameters
    precision: Parameters
    lasso: Parameters
    input_scales: np.ndarray
    history: History | None = None
    spelled: Penalty | None = None
    chooses_penalty: bool = False

    @property
    def trials(self) -> Trials:
        return self.blank.trials

    @property
    def n_spins(self) -> int:
        return self.free.n_spins

    @cached_property
    def hidden(self) -> np.ndarray:
        """The columns that are never seen."""
        return np.array(self.blank.network.hidden, dtype=np.int64)

    @cached_property
    def seen(self) -> np.ndarray:
        """The other columns."""
        return np.setdiff1d(np.arange(self.n_spins), self.hidden)

    @cached_property
    def has_next(self) -> np.ndarray:
        return self.trials.has_next

    @cached_property
    def has_gaps(self) -> bool:
        """Whether a spin that is not hidden has unseen entries."""
        return self.trials.n_unseen > len(self.hidden) * self.trials.n_rows

    @cached_property
    def sparse_spikes(self) -> Spikes | None:
        """The spikes of the seen spins, if those have no gaps and adding up spikes beats multiplying matrices."""
        values = self.trials.values
        n_spikes = np.count_nonzero(values == 1) if self.history is None else len(self.history.spikes.rows)
        if self.has_gaps or n_spikes > _MOST_SHARE_OF_SPARSE_SPIKES * len(values) * len(self.seen):
            return None
        return Spikes.of(values[:, self.seen], self.trials.starts) if self.history is None else self.history.spikes

    @cached_property
    def inputs(self) -> np.ndarray:
        """`(input row, input)`; a single empty row if there are none."""
        return (
            np.zeros((1, 0)) if self.trials.inputs is None else self.trials.inputs.detach().numpy() / self.input_scales
        )

    @property
    def input_rows(self) -> np.ndarray:
        """For each row of spins, the row of `inputs` that drives it."""
        return self.blank.drive_of_row

    @property
    def n_lagged(self) -> int:
        """The number of regressors of the history."""
        return 0 if self.history is None else self.history.width

    @cached_property
    def drive_rows(self) -> np.ndarray:
        """For each row of spins, its row of the drive. With history, each has its own."""
        return self.input_rows if self.history is None else np.arange(self.trials.n_rows)

    def zeros(self) -> Parameters:
        return Parameters(np.zeros(self.free.matrix.shape))

    def input_drive(self, parameters: Parameters) -> np.ndarray:
        """Biases plus weighted inputs, on each input row."""
        return parameters.biases + self.inputs @ parameters.input_weights[:, self.n_lagged :].T

    def drive_on(self, rows: np.ndarray, parameters: Parameters, input_drive: np.ndarray) -> np.ndarray:
        """The drive of some rows, with their history."""
        drive = input_drive[self.input_rows[rows]]
        if self.history is not None:
            drive += self.history.regressors(rows) @ parameters.input_weights[:, : self.n_lagged].T
        return drive

    def couplings_and_drive(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """What an engine's kernels take: the couplings, and the drive that `drive_rows` point to."""
        input_drive = self.input_drive(parameters)
        if self.history is None:
            return np.ascontiguousarray(parameters.couplings), input_drive
        drive = np.empty(self.trials.values.shape)

        def fill(rows: np.ndarray) -> None:
            drive[rows] = self.drive_on(rows, parameters, input_drive)

        list(in_chunks(fill, self.drive_rows))
        return np.ascontiguousarray(parameters.couplings), drive

    def gradient(self, by_coupling: np.ndarray, by_drive: np.ndarray) -> Parameters:
        """The gradient in the parameters, from that in the couplings and the drive."""
        if self.history is None:
            return Parameters.of(by_coupling, by_drive.sum(0), by_drive.T @ self.inputs)
        parts = in_chunks(lambda rows: self.gradient_on(rows, by_drive[rows]).matrix, self.drive_rows)
        gradient = Parameters(sum(parts, self.zeros().matrix))
        gradient.couplings[:] = by_coupling
        return gradient

    def gradient_on(self, rows: np.ndarray, by_field: np.ndarray) -> Parameters:
        """The gradient in all but the couplings, from that in the fields of some rows."""
        input_rows = self.input_rows[rows]
        first = input_rows.min()
        by_input_row = np.zeros((input_rows.max() + 1 - first, self.n_spins))
        add_rows(by_input_row, input_rows - first, by_field)
        gradient = self.zeros()
        gradient.biases[:] = by_input_row.sum(0)
        gradient.input_weights[:, self.n_lagged :] = by_input_row.T @ self.inputs[first : first + len(by_input_row)]
        if self.history is not None:
            gradient.input_weights[:, : self.n_lagged] = by_field.T @ self.history.regressors(rows)
        return gradient

    def penalty(self, parameters: Parameters) -> float:
        """What the prior takes off the objective."""
        gaussian = (self.precision.matrix * parameters.matrix**2).sum() / 2
        if self.has_group_penalty:
            return float(gaussian + (self.lasso.couplings * np.linalg.norm(self.by_pair(parameters), axis=-1)).sum())
        return float(gaussian + (self.lasso.matrix * np.abs(parameters.matrix)).sum())

    @property
    def has_group_penalty(self) -> bool:
        """Whether the lasso of a coupling acts on its pair's whole filter."""
        return self.history is not None and self.spelled is not None and self.spelled.kind == "group"

    def by_pair(self, parameters: Parameters) -> np.ndarray:
        """`(target, source, 1 + function)`: each pair's coupling and history weights. A hidden source has zeros."""
        n_functions = self.n_lagged // len(self.seen)
        pairs = np.zeros((self.n_spins, self.n_spins, 1 + n_functions), dtype=parameters.matrix.dtype)
        pairs[..., 0] = parameters.couplings
        pairs[:, self.seen, 1:] = parameters.input_weights[:, : self.n_lagged].reshape(
            self.n_spins, len(self.seen), n_functions
        )
        return pairs

    def with_pairs(self, parameters: Parameters, pairs: np.ndarray) -> Parameters:
        """Undo `by_pair`, in a copy of the parameters."""
        changed = parameters.copy()
        changed.couplings[:] = pairs[..., 0]
        changed.input_weights[:, : self.n_lagged] = pairs[:, self.seen, 1:].reshape(self.n_spins, -1)
        return changed

    def problem(self, parameters: Parameters) -> Problem:
        """The data under these parameters."""
        if self.history is None:
            blocks = self._in_users_units(parameters).blocks()
            return self.blank.with_blocks({name: torch.from_numpy(block.copy()) for name, block in blocks.items()})
        couplings, drive = map(torch.from_numpy, self.couplings_and_drive(parameters))
        return replace(self.blank, network=self.network(parameters), couplings=couplings[None], drive=drive)

    def _in_users_units(self, parameters: Parameters) -> Parameters:
        """Without the history, and with weights for the inputs as they were given."""
        weights = parameters.input_weights[:, self.n_lagged :] / self.input_scales
        return Parameters.of(parameters.couplings, parameters.biases, weights)

    def network(self, parameters: Parameters) -> KineticIsing:
        """The parameters as a network for the user."""
        assert isinstance(self.blank.network, KineticIsing)
        plain = self._in_users_units(parameters)
        if self.history is None:
            return self.blank.network.replace(**plain.blocks())
        filters = np.zeros((self.n_spins, self.n_spins, len(self.history.basis)))
        filters[:, self.seen] = self.history.filters(parameters.input_weights[:, : self.n_lagged])
        plain.couplings[:] += filters[..., 0]
        plain.biases[:] += filters.sum((1, 2))  # the regressors hold x + 1, where a network's filters act on x
        return self.blank.network.replace(**plain.blocks(), lagged_couplings=filters[..., 1:])

    def parameters_of(self, network: KineticIsing) -> Parameters:
        """Undo `network` as nearly as the basis allows. The network may lack the inputs and the last spins."""
        n = network.n_spins
        own = network._parameters()
        filters = network.filters.detach().numpy()
        parameters = self.zeros()
        parameters.couplings[:n, :n] = own.couplings
        parameters.biases[:n] = own.biases - filters[..., 1:].sum((1, 2))
        if network.n_inputs:
            parameters.input_weights[:n, self.n_lagged :] = own.input_weights * self.input_scales
        if self.history is not None:
            parameters.input_weights[:n, : self.n_lagged] = self.history.nearest_weights(filters[:, self.seen])
            if self.history.spans_the_couplings:
                parameters.biases[:n] -= own.couplings[:, self.seen].sum(1)
        return Parameters(parameters.matrix * self.free.matrix)

    def allowed_pairs(self) -> np.ndarray:
        """`(N, N)`: true where one spin may act on another, at any lag."""
        allowed = self.free.couplings.copy()
        if self.history is not None:
            allowed[:, self.seen] = self.free.input_weights[:, : self.n_lagged : self.history.n_functions]
        return allowed

    def with_penalty(self, penalty: Penalty) -> Task:
        """The same task under another penalty, which is final."""
        n_functions = 0 if self.history is None else self.history.n_functions
        prior = Prior.from_penalty(penalty, self.trials.ever_seen, self.input_scales, n_functions)
        precision, lasso = penalties_of(prior, self.trials)
        return replace(self, prior=prior, precision=precision, lasso=lasso, spelled=penalty, chooses_penalty=False)

    def seen_only(self) -> Task:
        """The task with the hidden spins ignored."""
        seen = self.seen
        return replace(
            self,
            blank=bind_to_blank_network(self.trials.only(seen), len(seen)),
            free=self.free.among(seen),
            precision=self.precision.among(seen),
            lasso=self.lasso.among(seen),
        )

    def isolating(self, spins: np.ndarray) -> Task:
        """The task in which these spins have no couplings."""
        free = self.free.copy()
        free.couplings[spins] = False
        free.couplings[:, spins] = False
        free.input_weights[spins, : self.n_lagged] = False
        return replace(self, free=free)


def bind_to_blank_network(trials: Trials, n_spins: int) -> Problem:
    """Columns that are never seen are hidden, and so are those that the data lacks."""
    seen = np.flatnonzero(trials.ever_seen)
    n_observed = int(seen[-1]) + 1
    network = KineticIsing(
        **Parameters.full(n_spins, trials.n_inputs).blocks(),  # type: ignore[arg-type]
        names=trials.names,
        n_hidden=n_spins - n_observed,
        also_hidden=np.setdiff1d(np.arange(n_observed), seen),
    )
    return bind(network, trials)


def penalties_of(prior: Prior, trials: Trials) -> tuple[Parameters, Parameters]:
    precision, lasso = prior.penalties()
    targets = trials.values[np.roll(trials.has_next, 1)]
    is_constant = ~((targets.max(0) == 1) & (targets.min(0) == -1))
    precision.biases[is_constant] = precision.biases[is_constant].clip(_WEAKEST_BIAS_PENALTY)
    return precision, lasso
