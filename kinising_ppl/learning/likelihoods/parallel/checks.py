"""The checks on spins in bins that come before any work."""

import math

import numpy as np

from kinising_ppl.core.checks import listing, require_memory, whole_number
from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.data.quality import count_units
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.terms.binned import are_sparse
from kinising_ppl.learning.terms.term import COPIES_OF_THE_WEIGHTS
from kinising_ppl.models.network import Network

_COPIES_OF_THE_SPINS = 3
_COPIES_OF_SPARSE_SPIKES = 0.5
_COPIES_OF_COMPLETE_SPINS = 1.5  # the posterior, and the weights of the curvature in single precision


def size_of_network(trials: Trials, n_hidden: int | None) -> int:
    """N, once columns are added until `n_hidden` are hidden. It refuses what cannot be learnt or held."""
    n_blank = int(np.count_nonzero(~trials.ever_seen))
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
    copies: float = _COPIES_OF_THE_SPINS
    if not n_further and trials.is_complete:
        copies = _COPIES_OF_SPARSE_SPIKES if are_sparse(trials, n) else _COPIES_OF_COMPLETE_SPINS
    n_floats = n * (COPIES_OF_THE_WEIGHTS * (n + 1 + trials.n_inputs) + math.ceil(copies * trials.n_rows))
    advice = "Use fewer units, or a shorter recording."
    require_memory(
        8.0 * min(n_floats, 10**300), f"A fit of {n} spins", f"Lower n_hidden. {advice}" if n_further else advice
    )
    return n


def weaknesses_of(trials: Trials) -> tuple[str, ...]:
    """In sentences, the parameters that the prior alone decides."""
    counts = count_units(trials)
    names = np.array(counts.names)
    messages = []
    for side, verb in ((counts.up == 0, "never fire"), ((counts.down == 0) & (trials.counts is None), "always fire")):
        if (side & counts.constant).any():
            messages.append(
                f"These units {verb}, so their parameters come from the prior: "
                f"{listing(names[side & counts.constant])}."
            )
    if pairs := [f"{names[first]} and {names[copy]}" for copy, first in enumerate(counts.copy_of) if first >= 0]:
        messages.append(
            f"These units are identical, so their outgoing couplings cannot be told apart: {listing(pairs)}."
        )
    if trials.n_steps <= trials.n_columns:
        messages.append(
            f"There are only {trials.n_steps} steps for {trials.n_columns} spins, so the prior decides most couplings."
        )
    return tuple(messages)


def check_start(network: Network, design: Design) -> np.ndarray:
    """Refuse a start that does not suit the model. Returns the hidden spins that it lacks."""
    trials, n = design.bins.trials, design.n_spins
    new = np.arange(network.n_spins, n)
    if (
        network.n_spins > n
        or not np.isin(new, design.data.hidden).all()
        or network.n_inputs not in (0, trials.n_inputs)
    ):
        raise InputError(
            f"initial must have {n} spins, or lack hidden ones only, and {trials.n_inputs} inputs, but is {network}."
        )
    if network.names and trials.names and any(network.names[i] != trials.names[i] for i in design.data.seen):
        raise InputError(
            "initial names other units than the data, or in another order. Use recording.select(units=...)."
        )
    if network.log_odds_of_a_field != design.bins.log_odds_of_a_field:
        raise InputError(f"The couplings of spins and of counts differ in meaning. Pass emission={network.emission!r}.")
    return new
