"""From data and the arguments of a fit to a `Task`, with the checks that come before any work."""

import math
from collections.abc import Callable

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, listing, require_memory, whole_number
from kinising_ppl.core.data.encoding import as_array, count_seen
from kinising_ppl.core.data.quality import count_units
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.lags import History
from kinising_ppl.learning.priors import Penalty, Prior, as_penalty
from kinising_ppl.learning.task import Task, bind_to_blank_network, penalties_of
from kinising_ppl.models.problem import Problem

_COPIES_OF_THE_PARAMETERS = 20  # what the leanest optimiser and its E-step hold
_COPIES_OF_THE_SPINS = 3
_COPIES_OF_COMPLETE_SPINS = 1.5  # the posterior, and the weights of the curvature in single precision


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
    copies = _COPIES_OF_COMPLETE_SPINS if not n_further and trials.is_complete else _COPIES_OF_THE_SPINS
    n_floats = n * (_COPIES_OF_THE_PARAMETERS * (n + 1 + trials.n_inputs) + math.ceil(copies * trials.n_rows))
    advice = "Use fewer units, or a shorter recording."
    require_memory(
        8.0 * min(n_floats, 10**300), f"A fit of {n} spins", f"Lower n_hidden. {advice}" if n_further else advice
    )
    return n


def _free_parameters(blank: Problem, n_columns: int, mask: Numbers | None, history: History | None) -> Parameters:
    n_spins = blank.network.n_spins
    n_lagged = 0 if history is None else history.width
    free = Parameters.full(n_spins, n_lagged + blank.trials.n_inputs, True, bool)
    if mask is not None:
        allowed = as_array(mask)
        if allowed.shape not in ((n_spins, n_spins), (n_columns, n_columns)) or not np.isin(allowed, (0, 1)).all():
            raise InputError(
                f"mask must be ({n_spins}, {n_spins}) and true where a coupling may exist, "
                f"but got {allowed.dtype} of shape {allowed.shape}."
            )
        free.couplings[: len(allowed), : len(allowed)] = allowed
    if history is not None:
        is_seen = blank.trials.ever_seen
        free.input_weights[:, :n_lagged] = np.repeat(free.couplings[:, is_seen], history.n_functions, axis=1)
        free.couplings[:, is_seen] &= not history.spans_the_couplings
    return free


def _half_ranges(inputs: torch.Tensor) -> np.ndarray:
    """Half of each input's range, which is a fair size for a brief event too. A constant one keeps its size."""
    values = inputs.detach().numpy()
    scales = np.ptp(values, axis=0) / 2
    scales = np.where(scales > 0, scales, np.abs(values[0]))
    return np.where(scales > 0, scales, 1.0)


def make_task(
    trials: Trials,
    n_hidden: int | None,
    prior: Penalty | Callable[[int, int, History | None], Prior] | None,
    mask: Numbers | None = None,
    basis: np.ndarray | None = None,
) -> Task:
    """Check the data and bind it.

    `prior` is a penalty, or makes a prior from the numbers of spins and inputs and the history, or is None for the
    evidence to choose. `basis` is that of the history, from `lag_basis`.
    """
    n = size_of_network(trials, n_hidden)
    blank = bind_to_blank_network(trials, n)
    is_seen = blank.trials.ever_seen
    history = None
    if basis is not None:
        n_floats = n * n * (3 * len(basis) + _COPIES_OF_THE_PARAMETERS * basis.shape[1])
        require_memory(8.0 * n_floats, f"Filters of {len(basis)} lags", "Use fewer lags, or fewer units.")
        history = History.of(trials.only(np.flatnonzero(is_seen)), basis)
    scales = np.ones(trials.n_inputs)
    spelled = None
    if callable(prior):
        sized = prior(n, trials.n_inputs, history)
    else:
        spelled = as_penalty(Penalty() if prior is None else prior)
        if trials.inputs is not None and (prior is None or isinstance(spelled.input_weights, torch.Tensor)):
            scales = _half_ranges(trials.inputs)
        sized = Prior.from_penalty(spelled, is_seen, scales, 0 if history is None else history.n_functions)
    free = _free_parameters(blank, trials.n_columns, mask, history)
    return Task(blank, sized, free, *penalties_of(sized, blank.trials), scales, history, spelled, prior is None)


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
