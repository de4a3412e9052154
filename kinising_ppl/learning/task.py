"""What is to be learnt from what: the data, bound once to a network of the right size, and the prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, listing, require_memory, whole_number
from kinising_ppl.core.data.encoding import as_array, count_seen
from kinising_ppl.core.data.quality import count_units
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.priors import Penalty, Prior
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind

# A standard deviation of about 3. It keeps the bias of a unit that never changes finite, and moves no other.
_WEAKEST_BIAS_PENALTY = 0.1
_COPIES_OF_THE_PARAMETERS = 20  # what the leanest optimiser and its E-step hold
_COPIES_OF_THE_SPINS = 3


@dataclass(frozen=True)
class Task:
    """The data with a column for every spin, and the prior on each parameter.

    Attributes:
        blank: the data, bound to a network whose parameters are all zero.
        prior: which gave the two penalties.
        free: false for a parameter held at zero.
        precision: the Gaussian penalty on each parameter.
        lasso: the L1 penalty on each parameter.
    """

    blank: Problem
    prior: Prior
    free: Parameters
    precision: Parameters
    lasso: Parameters

    @property
    def trials(self) -> Trials:
        return self.blank.trials

    @property
    def n_spins(self) -> int:
        return self.free.n_spins

    @property
    def hidden(self) -> np.ndarray:
        """The columns that are never seen."""
        return np.array(self.blank.network.hidden, dtype=np.int64)

    @property
    def seen(self) -> np.ndarray:
        """The other columns."""
        return np.setdiff1d(np.arange(self.n_spins), self.hidden)

    @cached_property
    def inputs(self) -> np.ndarray:
        """`(input row, input)`; a single empty row if there are none."""
        return np.zeros((1, 0)) if self.trials.inputs is None else self.trials.inputs.detach().numpy()

    @property
    def input_rows(self) -> np.ndarray:
        """For each row of spins, the row of `inputs` that drives it."""
        return self.blank.drive_of_row

    def zeros(self) -> Parameters:
        return Parameters.full(self.n_spins, self.trials.n_inputs)

    def couplings_and_drive(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """What an engine's kernels take: the couplings, and biases plus weighted inputs on each input row."""
        return np.ascontiguousarray(parameters.couplings), parameters.biases + self.inputs @ parameters.input_weights.T

    def gradient(self, by_coupling: np.ndarray, by_drive: np.ndarray) -> Parameters:
        """The gradient in the parameters, from that in the couplings and the drive."""
        return Parameters.of(by_coupling, by_drive.sum(0), by_drive.T @ self.inputs)

    def penalty(self, parameters: Parameters) -> float:
        """What the prior takes off the objective."""
        gaussian = (self.precision.matrix * parameters.matrix**2).sum() / 2
        return float(gaussian + (self.lasso.matrix * np.abs(parameters.matrix)).sum())

    def problem(self, parameters: Parameters) -> Problem:
        """The data under these parameters."""
        return self.blank.with_blocks(
            {name: torch.from_numpy(block.copy()) for name, block in parameters.blocks().items()}
        )

    def network(self, parameters: Parameters) -> KineticIsing:
        """The parameters as a network for the user."""
        assert isinstance(self.blank.network, KineticIsing)
        return self.blank.network.replace(**parameters.blocks())

    def seen_only(self) -> Task:
        """The task with the hidden spins ignored."""
        seen = self.seen
        return replace(
            self,
            blank=_bind_to_blank_network(self.trials.only(seen), len(seen)),
            free=self.free.among(seen),
            precision=self.precision.among(seen),
            lasso=self.lasso.among(seen),
        )

    def isolating(self, spins: np.ndarray) -> Task:
        """The task in which these spins have no couplings."""
        free = self.free.copy()
        free.couplings[spins] = False
        free.couplings[:, spins] = False
        return replace(self, free=free)


def _bind_to_blank_network(trials: Trials, n_spins: int) -> Problem:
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


def count_blank_columns(trials: Trials) -> int:
    """The columns that are all NaN, which are hidden spins already."""
    return int(np.count_nonzero(~trials.ever_seen))


def size_of_network(trials: Trials, n_hidden: int | None) -> int:
    """N, once columns are added until `n_hidden` are hidden. It refuses what cannot be learnt or held."""
    n_blank = count_blank_columns(trials)
    n_further = 0 if n_hidden is None else whole_number("n_hidden", n_hidden) - n_blank
    if n_further < 0:
        raise InputError(
            f"n_hidden is the total, and {n_blank} columns are all NaN, but got {n_hidden}. "
            f"Pass n_hidden={n_blank} or more, or drop those columns."
        )
    if not count_seen(trials.values, axis=1)[np.roll(trials.has_next, 1)].any():
        raise InputError(
            "There is nothing to learn from: no seen entry follows another row. A trial needs two rows or more."
        )
    n = trials.n_columns + n_further
    n_floats = n * (_COPIES_OF_THE_PARAMETERS * (n + 1 + trials.n_inputs) + _COPIES_OF_THE_SPINS * trials.n_rows)
    advice = "Use fewer units, or a shorter recording."
    require_memory(
        8.0 * min(n_floats, 10**300), f"A fit of {n} spins", f"Lower n_hidden. {advice}" if n_further else advice
    )
    return n


def _free_parameters(n_spins: int, trials: Trials, mask: Numbers | None) -> Parameters:
    free = Parameters.full(n_spins, trials.n_inputs, True, bool)
    if mask is None:
        return free
    allowed = as_array(mask)
    if allowed.shape not in ((n_spins, n_spins), (trials.n_columns,) * 2) or not np.isin(allowed, (0, 1)).all():
        raise InputError(
            f"mask must be ({n_spins}, {n_spins}) and true where a coupling may exist, "
            f"but got {allowed.dtype} of shape {allowed.shape}."
        )
    free.couplings[: len(allowed), : len(allowed)] = allowed
    return free


def make_task(
    trials: Trials, n_hidden: int | None, prior: Penalty | Callable[[int, int], Prior], mask: Numbers | None = None
) -> Task:
    """Check the data and bind it. `prior` is a penalty, or makes a prior from the numbers of spins and inputs."""
    n = size_of_network(trials, n_hidden)
    sized = Prior.from_penalty(n, trials.n_inputs, prior) if isinstance(prior, Penalty) else prior(n, trials.n_inputs)
    blank = _bind_to_blank_network(trials, n)
    precision, lasso = sized.penalties()
    targets = blank.trials.values[np.roll(trials.has_next, 1)]
    is_constant = ~((targets.max(0) == 1) & (targets.min(0) == -1))
    precision.biases[is_constant] = precision.biases[is_constant].clip(_WEAKEST_BIAS_PENALTY)
    return Task(blank, sized, _free_parameters(n, trials, mask), precision, lasso)


def weaknesses_of(task: Task) -> tuple[str, ...]:
    """In sentences, the parameters that the prior alone decides."""
    counts = count_units(task.trials)
    names = np.array(counts.names)
    messages = []
    for side, verb in ((counts.up == 0, "never fire"), (counts.down == 0, "always fire")):
        if (side & counts.constant).any():
            messages.append(
                f"These units {verb}, so their parameters come from the prior: "
                f"{listing(names[side & counts.constant])}."
            )
    if pairs := [f"{names[first]} and {names[copy]}" for copy, first in enumerate(counts.copy_of) if first >= 0]:
        messages.append(
            f"These units are identical, so their outgoing couplings cannot be told apart: {listing(pairs)}."
        )
    if task.trials.n_steps <= task.n_spins:
        messages.append(
            f"There are only {task.trials.n_steps} steps for {task.n_spins} spins, so the prior decides most couplings."
        )
    return tuple(messages)
