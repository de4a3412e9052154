"""Inputs that a fit can learn from, and new data in the terms of its own: the same inputs, on the same bases."""

from dataclasses import replace

import numpy as np
import torch

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data import place
from kinising_ppl.core.data.basis import time_basis
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.learning.terms.inputs import refuse_strays

_MOST_ROWS_BEYOND = 0.01  # a share


def _on_the_same_tents(data: Trials, training: Trials) -> Trials:
    """Each position that has other limits than in the training data is expanded again."""
    for name, ours in (training.place_bases or {}).items():
        theirs = (data.place_bases or {}).get(name, ours)
        if theirs == ours or data.inputs is None or data.input_names is None:
            continue
        if ours["wraps"] or theirs["wraps"] or theirs["n_functions"] != ours["n_functions"]:
            raise InputError(f"The position {name} must have the period and the n_functions that it had in the fit.")
        columns = [data.input_names.index(label) for label in place.input_names(name, theirs)]
        places = place.places_of(data.inputs[:, columns].numpy(), theirs)
        low, high = np.transpose(ours["limits"])
        margin = (high - low) / ours["n_functions"] / 2
        share_beyond = ((places < low - margin) | (places > high + margin)).any(1).mean()
        if share_beyond > _MOST_ROWS_BEYOND:
            warn(
                f"In {share_beyond:.0%} of the bins, {name} lies beyond the range that the fit knows, and counts as on "
                "its edge. Check its units, or train on data that covers the whole range.",
                DataWarning,
            )
        inputs = data.inputs.clone()
        inputs[:, columns] = torch.from_numpy(place.expanded(places, ours))
        data = replace(data, inputs=inputs, place_bases={**(data.place_bases or {}), name: ours})
    return data


def _is_a_whole_time_basis(trials: Trials) -> bool:
    inputs = trials.inputs
    if inputs is None or not trials.shares_inputs or not 1 < trials.n_inputs <= len(inputs) or inputs[0, 0] != 1:
        return False
    return any(torch.allclose(inputs, time_basis(len(inputs), trials.n_inputs, degree=degree)) for degree in range(4))


def _has_a_stretched_time_basis(data: Trials, training: Trials) -> bool:
    if data.inputs is None or training.inputs is None or data.n_inputs != training.n_inputs:
        return False
    n_shared = min(len(data.inputs), len(training.inputs))
    is_the_same = torch.equal(data.inputs[:n_shared], training.inputs[:n_shared])
    return not is_the_same and _is_a_whole_time_basis(data) and _is_a_whole_time_basis(training)


def like_the_training_data(data: Trials, training: Trials) -> Trials:
    """Refuse other inputs, other bins or another time basis, and put each position on the fit's tents."""
    ours, theirs = training.input_names, data.input_names
    if ours and theirs and ours != theirs:
        raise InputError(
            f"The fit's inputs are {listing(ours)}, but the data's are {listing(theirs)}. "
            "Add the same covariates in the same order."
        )
    if data.bin_width and training.bin_width and not np.isclose(data.bin_width, training.bin_width, rtol=1e-3):
        raise InputError(
            f"The fit has bins of {training.bin_width:g} s, but this data has {data.bin_width:g} s, so its rates and "
            "lags mean something else. Read the data with the fit's bin_width."
        )
    if _has_a_stretched_time_basis(data, training):
        raise InputError(
            "This data's time basis is not the fit's, so each weight would act at other times. Pass the first rows of "
            "the fit's own: data.with_inputs(fit.data.inputs[:n_rows])."
        )
    return _on_the_same_tents(data, training)


def check_inputs(data: Trials | TimedData) -> None:
    """Refuse training inputs from which no weight can be learned."""
    if not data.n_inputs:
        return
    if isinstance(data, Trials):
        assert data.inputs is not None
        refuse_strays(data.inputs.detach().numpy(), data.input_names)
        return
    assert data.input_values is not None
    refuse_strays(data.input_values, None)
    if not np.ptp(data.input_values, axis=0).any():
        raise InputError("The inputs never change within the recording. Give their times in the unit of the data's.")
