"""Glauber dynamics as a Pyro program. It defines the model, and the fast engine is tested against it."""

from __future__ import annotations

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import InferDict
from torch.nn.functional import logsigmoid

from kinising_ppl.core.checks import Numbers, require_memory
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import is_seen, is_unseen
from kinising_ppl.core.data.flips import Flips, times_within
from kinising_ppl.models.glauber.network import Glauber

_TERMS = 20  # of a series in a matrix of norm 1, beyond those that it takes to reach every state
_ENUMERATE: InferDict = {"enumerate": "parallel"}


def _completions(state: np.ndarray) -> torch.Tensor:
    """`(2^H, N)`: each way to fill in the unseen spins, in the order of `itertools.product`."""
    choices = [(value,) if is_seen(value) else (-1, 1) for value in state]
    return torch.tensor(list(itertools.product(*choices)), dtype=torch.float64)


def _log_exp(matrix: torch.Tensor) -> torch.Tensor:
    """log exp(matrix), entry by entry, for a matrix that is negative only on its diagonal.

    With a shift, no term of the series is negative, so that even the smallest entry keeps all its digits.
    """
    identity = torch.eye(len(matrix), dtype=torch.float64)
    shift = -matrix.diagonal().min().item()
    n_halvings = max(0, math.ceil(math.log2(max(shift, 1))))
    step = (matrix + shift * identity) / 2**n_halvings
    term = total = identity
    for order in range(1, _TERMS + len(matrix).bit_length()):
        term = term @ step / order
        total = total + term
    logs = total.clamp(min=1e-300).log() - shift / 2**n_halvings
    for _ in range(n_halvings):
        logs = (logs[:, :, None] + logs).logsumexp(1)
    return logs


def _trial(network: Glauber, trial: Changes, times: np.ndarray, prefix: str) -> None:
    drives = network.drives(trial.stimulus.values)

    def log_rates(states: torch.Tensor, until: float) -> torch.Tensor:
        drive = drives[int(trial.stimulus.pieces_until(np.array(until)))]
        return network.rate.log() + logsigmoid(-2 * states * (states @ network.couplings.T + drive))

    seen = trial.first_state.copy()
    states = _completions(seen)
    pyro.factor(f"{prefix}first_state", torch.tensor(-math.log(2) * is_seen(seen).sum(), dtype=torch.float64))
    uniform = dist.Categorical(logits=torch.zeros(len(states), dtype=torch.float64))
    stops: list[tuple[float, str, int | None]] = [(time, f"change_{e}", e) for e, time in enumerate(trial.times)]
    stops += [(time, f"time_{q}", None) for q, time in enumerate(times)] + [(trial.duration, "end", None)]
    stops += [(time, f"switch_{k}", None) for k, time in enumerate(trial.stimulus.times[1:])]
    now = 0.0
    stops = [(0.0, "start", None), *sorted(stops, key=lambda stop: stop[0])]
    for position in pyro.markov(range(len(stops))):  # type: ignore[call-overload]
        time, name, change = stops[position]
        if name == "start":
            index = pyro.sample(f"{prefix}hidden_at_start", uniform, infer=_ENUMERATE)
            continue
        require_memory(24.0 * len(states) ** 3, "The Pyro program", "Use infer, which takes more unseen spins.")

        # Until this stop, only unseen spins flip. Any spin's staying put is evidence, so all rates enter the diagonal.
        rates = log_rates(states, time).exp()
        differs = (states[:, None] != states).double()
        hidden_flips = (differs.sum(-1) == 1) * (differs * rates[:, None]).sum(-1)
        log_passage = _log_exp((time - now) * (hidden_flips - torch.diag(rates.sum(-1))))
        pyro.factor(f"{prefix}quiet_until_{name}", log_passage.logsumexp(-1)[index])
        index = pyro.sample(f"{prefix}hidden_at_{name}", dist.Categorical(logits=log_passage[index]), infer=_ENUMERATE)
        now = time
        if change is None:
            continue

        spin = trial.spins[change]
        new_state = trial.states[change]
        if is_unseen(seen[spin]):  # it comes back into sight
            pyro.factor(f"{prefix}{name}", (states[:, spin] == int(new_state)).double().log()[index])
        elif is_seen(new_state):
            pyro.factor(f"{prefix}{name}", log_rates(states, time)[:, spin][index])
        moved = states.clone()
        if is_seen(new_state):
            moved[:, spin] = float(new_state)
        seen[spin] = new_state
        states = _completions(seen)
        index = (moved @ states.T).argmax(-1)[index]


def glauber_dynamics(network: Glauber, flips: Flips, times: Numbers = ()) -> None:
    """The seen flips, with the joint state of the unseen spins as an enumerable site at each of them.

    Between two seen flips the unseen spins may flip any number of times, which a matrix exponential sums over. That
    costs 8^H, so this is for checking and for reading. For sampling, use `HiddenGlauber`.

    The sites are `hidden_at_start`, `hidden_at_change_{e}` (just before change e), `hidden_at_time_{q}` for each of
    `times`, `hidden_at_switch_{k}` for each switch of the inputs, and `hidden_at_end`.
    A site's value is a position in `itertools.product([-1, 1], repeat=H)`. With several
    trials, each name starts with `trial_{i}_`.

    Examples:
        >>> network = kp.Glauber.random(3, n_hidden=1, seed=0)
        >>> flips = network.simulate(2.0, seed=0)
        >>> found = kp.enumerate_marginals(kp.models.glauber_dynamics, network, flips)
        >>> torch.allclose(found.log_evidence, kp.log_evidence(network, flips))
        True
    """
    flips = Flips.of(flips)
    for number, trial in enumerate(Glauber.of(network).as_seen(flips)):
        _trial(
            network, trial, times_within("times", times, trial.duration), f"trial_{number}_" if flips.has_trials else ""
        )
