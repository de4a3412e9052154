"""What happens next: draw the present state given the past, and run the network on from there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from scipy.special import expit

from kinising_ppl.core.checks import require_memory, whole_number
from kinising_ppl.core.data.encoding import is_unseen
from kinising_ppl.core.data.splits import Pieces
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, stream
from kinising_ppl.inference.engines import engine_named, exact_is_cheap
from kinising_ppl.inference.parallel.exact.prediction import law_of_the_last_row
from kinising_ppl.inference.parallel.gibbs.api import DEFAULT_MAX_ITERATIONS
from kinising_ppl.inference.spiking.api import smoother_of
from kinising_ppl.learning.drift.tracking import distances
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.fitted import FittedModel
from kinising_ppl.models.network import Clamp
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.parallel.simulation import apply_clamp, fill_forward
from kinising_ppl.models.problem import bind, with_all_columns
from kinising_ppl.models.spiking import simulation as spiking
from kinising_ppl.models.spiking.network import SpikingNetwork

_ROWS_FOR_GIBBS = 50  # of the past; many hidden spins forget their states far sooner
_ENTRIES_AT_ONCE = 4e6
DEFAULT_PATHS = 2000


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """The outcome of `fit.forecast`. It takes the fitted network as true. Hidden spins have their columns too.

    Attributes:
        mean: `(step, spin)`, the chance of +1, or the mean count. The first row is one step after the past.
        standard_error: of that, from the finite number of paths.
        paths: `(path, step, spin)`, simulated continuations of +-1, or of counts.
        names: of the spins.
        seed: the one used.
        counted: the spins that are counts.

    Examples:
        >>> kp.fit(kp.KineticIsing.random(3, seed=0).simulate(99, seed=0)).forecast(None, 5).paths.shape
        torch.Size([2000, 5, 3])
    """

    mean: torch.Tensor
    standard_error: torch.Tensor
    paths: torch.Tensor
    names: tuple[str, ...] | None
    seed: int
    counted: tuple[int, ...] = ()

    _axes: ClassVar = {"mean": ("step", "spin"), "standard_error": ("step", "spin"), "paths": ("path", "step", "spin")}

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {} if self.names is None else {"spin": self.names}


def _last_rows(trials: Trials, n_rows: int) -> Trials:
    """At most so many of the last trial."""
    length = trials.lengths[-1]
    n_rows = min(n_rows, length)
    return trials.take(Pieces(*np.array([[trials.n_trials - 1], [length - n_rows], [n_rows]])))


def _present_states(network: KineticIsing, past: Trials, n_paths: int, seed: int) -> np.ndarray:
    """`(path, N)`: draws of the last row, given all seen entries so far."""
    epochs = epochs_of(past)
    if epochs is not None and is_unseen(past.values[-1]).all():
        raise InputError("The past ends with a row in which nothing was seen. Leave that out, and raise n_steps.")
    past = _last_rows(past if epochs is None else epochs.trials, past.n_rows)
    problem = bind(network, _last_rows(past, 1))
    states = np.tile(problem.trials.values[-1], (n_paths, 1))
    unseen = np.flatnonzero(is_unseen(states[0]))
    if not len(unseen):
        return states
    if exact_is_cheap(problem := bind(network, past)):
        law = law_of_the_last_row(problem)
        numbers = stream(seed, "present").choice(len(law), n_paths, p=law / law.sum())
        states[:, unseen] = 2 * (numbers[:, None] >> np.arange(len(unseen)) & 1) - 1
        return states
    draw = engine_named("gibbs").paths
    assert draw is not None
    recent = bind(network, _last_rows(past, _ROWS_FOR_GIBBS + network.filters.shape[-1]))
    return draw(recent, n_paths, child_seed(seed, "present"), DEFAULT_MAX_ITERATIONS)[0][:, -1]


# Given some paths' numbers and as many blank trials, it returns their values and each one's mean given its past.
Continuation = Callable[[np.ndarray, Trials], tuple[np.ndarray, np.ndarray]]


def _of_spins(
    network: KineticIsing, past: Trials, recent: Trials, n_rows: int, clamp: Clamp | None, n_paths: int, seed: int
) -> Continuation:
    present = _present_states(network, past, n_paths, seed)
    n_known = recent.n_rows
    blank = Trials.blank((1,), n_rows, network.n_spins).values
    blank[:n_known] = np.where(recent.unseen, -1, recent.values)  # in a history, a gap counts as rest
    if clamp is not None:
        apply_clamp(clamp, network, blank[None, n_known - 1 :])
    all_seen = network.replace(n_hidden=0, also_hidden=())
    generator = stream(seed, "forecast")

    def go_on(some: np.ndarray, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        spins = trials.values.reshape(len(some), *blank.shape)
        spins[:] = blank
        spins[:, n_known - 1] = present[some]
        drawn = fill_forward(bind(all_seen, trials), generator.random(trials.values.shape), feed_back=True)
        problem = bind(all_seen, replace(trials, values=drawn))
        (couplings,), drive = problem.arrays()
        fields = np.roll(drawn, 1, axis=0) @ couplings.T + drive[problem.drive_of_row]
        paths = drawn.reshape(spins.shape)
        return paths, np.where(is_unseen(blank), expit(2 * fields.reshape(spins.shape)), paths > 0)

    return go_on


def _of_a_spiking_network(
    network: KineticIsing, past: Trials, recent: Trials, n_rows: int, clamp: Clamp | None, n_paths: int, seed: int
) -> Continuation:
    assert isinstance(network, SpikingNetwork)
    dynamics, hidden = network.dynamics(), list(network.hidden)
    generator = stream(seed, "forecast")
    law = smoother_of(network, _last_rows(past, past.n_rows)).filtered()[0][-1]
    ages = network.states.ages[generator.choice(len(law), n_paths, p=law / law.sum())]
    n_known = recent.n_rows
    blank = np.full((n_rows, network.n_spins), np.nan)
    blank[:n_known] = np.where(recent.unseen, dynamics.means, recent.events)
    if clamp is not None:
        spiking.apply_clamp(clamp, network, dynamics, blank[None, n_known - 1 :])
    rows_ago = np.arange(n_known)[::-1, None]

    def go_on(some: np.ndarray, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        events = np.tile(blank, (len(some), 1, 1))
        events[:, :n_known, hidden] = (ages[some, None] == rows_ago) & (rows_ago < network.hidden_lags)
        means = spiking.run(network, dynamics, trials, events.reshape(trials.values.shape), generator)
        return spiking.as_values(dynamics, events), means.reshape(events.shape)

    return go_on


def _on_the_clock(fit: FittedModel, past: Trials) -> Trials:
    """A past with no place on the training data's clock is taken to follow that data, and so meets its last drift."""
    training = fit.new_trials(None)
    if fit.drift_basis is None or np.isfinite(distances(training, past)).all():
        return past
    return replace(
        past, onsets=past.trial_onsets() - past.clock().min() + training.clock().max() + (past.bin_width or 1)
    )


def _inputs_ahead(fit: FittedModel, inputs: Inputs | None, n_steps: int) -> torch.Tensor:
    n_inputs = fit.network.n_inputs
    ahead = torch.zeros(n_steps, 0)
    if inputs is not None or n_inputs:
        given = Trials.blank((), n_steps, 1).with_inputs(np.zeros((n_steps, 0)) if inputs is None else inputs)
        if given.inputs is None or given.n_inputs != n_inputs:
            raise InputError(
                f"This fit has {n_inputs} inputs, so inputs= must be ({n_steps}, {n_inputs}): a row a step."
            )
        ahead = given.inputs
    return ahead.double()


def forecast(
    fit: FittedModel,
    past: SpinData | None,
    n_steps: int,
    inputs: Inputs | None,
    clamp: Clamp | None,
    n_paths: int,
    seed: int,
) -> Forecast:
    """See `Fit.forecast`."""
    n_steps, n_paths = whole_number("n_steps", n_steps, 1), whole_number("n_paths", n_paths, 2)
    if fit.modulation_basis is not None:
        raise InputError("Couplings that vary are not known ahead. Forecast from a fit without vary_with.")
    data = fit.new_trials(past)
    if data.n_inputs != fit.network.n_inputs:
        raise InputError("The past needs the fit's inputs too. Pass kp.Recording(spins, inputs=...) as the past.")
    ahead = _inputs_ahead(fit, inputs, n_steps)
    network, data = fit.predictor.in_bins(_on_the_clock(fit, data))
    n = network.n_spins
    require_memory(17.0 * n_paths * n_steps * n, "The forecast", "Lower n_paths or n_steps.")
    recent = with_all_columns(network, _last_rows(data, network.filters.shape[-1]))
    all_inputs = None
    if recent.inputs is not None:  # any drift comes after the fit's own inputs, and keeps its last value
        held = recent.inputs[-1:, ahead.shape[1] :].expand(n_steps, -1)
        all_inputs = torch.vstack([recent.inputs, torch.hstack([ahead, held])])
    n_rows = recent.n_rows + n_steps
    go_on = (_of_a_spiking_network if isinstance(network, SpikingNetwork) else _of_spins)(
        network, data, recent, n_rows, clamp, n_paths, seed
    )
    paths, means = np.empty((2, n_paths, n_steps, n))
    for some in np.array_split(np.arange(n_paths), min(n_paths, 1 + int(n_paths * n_rows * n / _ENTRIES_AT_ONCE))):
        paths[some], means[some] = (
            each[:, recent.n_rows :]
            for each in go_on(some, as_trials(Trials.blank((len(some),), n_rows, n), all_inputs))
        )
    # Each step's mean given its path so far varies less than the drawn value does.
    arrays = means.mean(0), means.std(0, ddof=1) / np.sqrt(n_paths), paths
    mean, error, continuations = map(torch.from_numpy, arrays)
    counted = () if network.emission == SPINS else tuple(sorted(set(range(n)) - set(network.hidden)))
    return Forecast(mean, error, continuations, network.names, seed, counted)


def of_blank_last_rows(fit: FittedModel, data: Trials, seed: int) -> np.ndarray:
    """`(row, spin)`: the forecast of any rows after the last in which something was seen, if they were cut off.

    It has no rows for several trials, whose blank ends are padding.
    """
    epochs = epochs_of(data)
    n_blank = 0 if epochs is None else data.n_rows - 1 - int(epochs.rows[-1])
    if not n_blank or data.n_trials > 1 or fit.modulation_basis is not None:
        return np.zeros((0, fit.network.n_spins))
    past = data.take(Pieces(*np.array([[0], [0], [data.n_rows - n_blank]])))
    inputs = None if data.inputs is None else data.inputs[data.input_rows()[-n_blank:]]
    return forecast(fit, past, n_blank, inputs, None, DEFAULT_PATHS, seed).mean.numpy()
