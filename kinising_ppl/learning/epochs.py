"""Rows in which nothing was seen. In a wide recording they cannot be summed over, so it is cut there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.data.layout import flat_rows, ranges
from kinising_ppl.core.data.splits import Pieces
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.inference.posterior import Posterior

_MOST_UNITS_SUMMED_OVER = 10  # a blank row has 2^N states, and a step between two of them costs 4^N


class Epochs(NamedTuple):
    """The stretches between blank rows, as trials, and where they lie in the whole."""

    whole: Trials
    trials: Trials
    pieces: Pieces

    @property
    def note(self) -> str:
        return (
            f"Nothing was seen in {self.whole.n_rows - self.trials.n_rows:,} rows, so the recording was cut there into "
            f"{self.trials.n_trials:,} epochs, which count as independent trials."
        )

    @property
    def rows(self) -> np.ndarray:
        """Those of the whole that lie in an epoch."""
        return ranges(self.whole.starts[self.pieces.trials] + self.pieces.firsts, self.pieces.lengths)

    def per_trial(self, per_epoch: np.ndarray) -> np.ndarray:
        """Sums over the epochs of each trial."""
        return np.bincount(self.pieces.trials, per_epoch, self.whole.n_trials)

    def in_whole_layout(self, posterior: Posterior) -> Posterior:
        """A posterior of the epochs in the data's layout. On a blank row, each spin gets its mean magnetization."""
        whole = self.whole
        rows = self.rows

        def spread(values: torch.Tensor, elsewhere: torch.Tensor) -> torch.Tensor | list[torch.Tensor]:
            filled = elsewhere.to(values.dtype).expand(whole.n_rows, values.shape[1]).clone()
            filled[rows] = values
            return whole.restore(filled)

        magnetization = flat_rows(posterior.magnetization)
        errors = posterior.monte_carlo_error
        evidence = posterior.log_evidence
        return replace(
            posterior,
            magnetization=spread(magnetization, magnetization.mean(0)),
            unseen=spread(flat_rows(posterior.unseen), torch.tensor(True)),
            monte_carlo_error=None if errors is None else spread(flat_rows(errors), torch.tensor(0.0)),
            log_evidence=None if evidence is None else whole.per_trial(self.per_trial(evidence.numpy().ravel())),
            approximate=True,
            reason=f"{self.note} Between them, each spin has its mean magnetization.",
            row_times=whole.times,
        )


def epochs_of(trials: Trials, *, always: bool = False) -> Epochs | None:
    """None if there is no blank row, or, unless `always`, if the recording is narrow enough to sum over them."""
    shows_something = count_seen(trials.values, axis=1) > 0
    if shows_something.all() or (np.count_nonzero(trials.ever_seen) <= _MOST_UNITS_SUMMED_OVER and not always):
        return None
    continues = shows_something & trials.has_next & np.roll(shows_something, -1)
    if not continues.any():
        return None
    firsts = np.flatnonzero(shows_something & ~np.roll(continues, 1))
    lasts = np.flatnonzero(shows_something & ~continues)
    trial = np.searchsorted(trials.starts, firsts, "right") - 1
    pieces = Pieces(trial, firsts - trials.starts[trial], lasts + 1 - firsts)
    return Epochs(trials, trials.take(pieces), pieces)


def without_blank_rows(trials: Trials) -> Trials:
    """The epochs, or the trials as they are."""
    epochs = epochs_of(trials)
    return trials if epochs is None else epochs.trials
