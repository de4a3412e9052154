"""Every rule by which data is held out. A rule looks at the layout alone, and says which pieces go to each side."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.data.layout import Layout, row_numbers
from kinising_ppl.core.errors import InputError


class Pieces(NamedTuple):
    """Stretches of trials: each is `lengths` rows of one of the `trials`, from its row `firsts`."""

    trials: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray


class Split(NamedTuple):
    """The two sides."""

    train: Pieces
    test: Pieces


def whole_trials(layout: Layout, trials: np.ndarray) -> Pieces:
    """The trials at these positions."""
    return Pieces(trials, np.zeros_like(trials), layout.lengths[trials])


def _holding_out(layout: Layout, held_out: np.ndarray) -> Split:
    return Split(whole_trials(layout, np.flatnonzero(~held_out)), whole_trials(layout, np.flatnonzero(held_out)))


def at_fraction(layout: Layout, fraction: float, by: str) -> Split:
    """Train on the first `fraction` of the trials, or of the time in each trial."""
    sizes = np.array([layout.n_trials]) if by == "trials" else layout.lengths
    cuts = np.round(fraction * sizes).astype(np.int64)
    if ((cuts == 0) | (cuts == sizes)).any():
        raise InputError(f"Splitting by {by} at {fraction:g} leaves one side empty. Choose a fraction nearer 0.5.")
    trials = np.arange(layout.n_trials)
    if by == "trials":
        return _holding_out(layout, trials >= cuts[0])
    return Split(Pieces(trials, np.zeros_like(cuts), cuts), Pieces(trials, cuts, sizes - cuts))


def evenly_spread(layout: Layout, share: float) -> Split:
    """Hold out a share of the trials at even intervals, so that a slow drift does not set the two sides apart.

    If that share is less than one trial, the end of each trial is held out instead.
    """
    held_out_so_far = np.floor(np.arange(layout.n_trials + 1) * share + 1e-9)
    held_out = np.diff(held_out_so_far) > 0
    return _holding_out(layout, held_out) if held_out.any() else at_fraction(layout, 1 - share, "time")


def dealt_in_turn(layout: Layout, n_folds: int) -> list[Split]:
    """Folds to which the trials are dealt like cards."""
    fold_of_trial = np.arange(layout.n_trials) % n_folds
    return [_holding_out(layout, fold_of_trial == fold) for fold in range(n_folds)]


def in_runs(layout: Layout, n_folds: int) -> list[Split]:
    """Folds of consecutive trials. After `in_blocks`, those are stretches of time."""
    fold_of_trial = np.arange(layout.n_trials) * n_folds // layout.n_trials
    return [_holding_out(layout, fold_of_trial == fold) for fold in range(n_folds)]


def in_blocks(layout: Layout, n_blocks: int) -> Pieces:
    """About `n_blocks` contiguous blocks, in order. Neighbours share a row, so every step is in exactly one."""
    steps = layout.lengths - 1
    counts = np.minimum(np.ceil(n_blocks * steps / steps.sum()), steps).astype(np.int64)
    edges = [np.linspace(0, total, count + 1).astype(np.int64) for total, count in zip(steps, counts, strict=True)]
    return Pieces(
        trials=np.repeat(np.arange(layout.n_trials), counts),
        firsts=np.concatenate([edge[:-1] for edge in edges]),
        lengths=np.concatenate([np.diff(edge) + 1 for edge in edges]),
    )


def every_nth_block(layout: Layout, stride: int, n_rows: int) -> Pieces:
    """The trials are cut into blocks of up to `n_rows` rows, and one in every `stride` is taken."""
    n_blocks = -(-layout.lengths // n_rows)
    trials = np.repeat(np.arange(layout.n_trials), n_blocks)[::stride]
    firsts = n_rows * row_numbers(n_blocks)[::stride]
    return Pieces(trials, firsts, np.minimum(layout.lengths[trials] - firsts, n_rows))
