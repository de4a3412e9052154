"""What every engine returns, and how it is scored against the truth."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch

from kinising_ppl.core.checks import optional_module
from kinising_ppl.core.data.encoding import is_unseen
from kinising_ppl.core.data.layout import Layout, Spins, flat_rows, row_numbers, starts_and_shape, stretches
from kinising_ppl.core.data.trials import SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.results import Result
from kinising_ppl.core.significance import probability
from kinising_ppl.models.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Result):
    """The unseen spins, given the seen ones. Arrays have the data's layout and all N columns.

    Attributes:
        magnetization: E[x_i(t) | every seen entry of the trial]. A seen entry keeps its value.
        unseen: true where the entry was inferred.
        method: the engine that ran.
        log_evidence: log P(seen entries), first row included, for each network and trial. None if the engine has none.
        approximate: false if the magnetization and the evidence are exact.
        converged: false if an iteration or a sampler stopped early. That also warns.
        reason: why `method="auto"` chose this engine, or why to doubt the cavity method on this network.
        iterations: sweeps made, by each chain if there are several.
        residual: the largest change in the cavity method's last sweep.
        monte_carlo_error: the standard error of each sampled magnetization; 0 where seen.
        r_hat: the largest split R-hat over the unseen entries, leaving out the worst one in a thousand.
        effective_sample_size: the smallest over the unseen entries.
        names: of the spins, if they have any.
        seed: the one used, if the engine draws.
        row_times: the start of each bin, with all trials end to end, if the data was a recording with times.
        bin_width: that recording's, in seconds.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 2.0], [0.0, 0.0]], n_hidden=1)
        >>> kp.infer(network, [[1], [-1]]).prediction.tolist()
        [[1.0, -1.0], [-1.0, 1.0]]
    """

    magnetization: Spins
    unseen: Spins
    method: str
    log_evidence: torch.Tensor | None = None
    approximate: bool = False
    converged: bool = True
    reason: str | None = None
    iterations: int | None = None
    residual: float | None = None
    monte_carlo_error: Spins | None = None
    r_hat: float | None = None
    effective_sample_size: float | None = None
    names: tuple[str, ...] | None = None
    seed: int | None = None
    row_times: np.ndarray | None = None
    bin_width: float | None = None

    _axes: ClassVar = {
        **dict.fromkeys(("magnetization", "unseen", "monte_carlo_error"), ("trial", "time", "spin")),
        "log_evidence": ("trial",),
        "row_times": ("row",),
    }

    def __getattribute__(self, name: str) -> Any:
        """Where all is seen, the magnetization is the data, at a byte an entry. It becomes floats on its first use."""
        value = super().__getattribute__(name)
        if name == "magnetization" and (value[0] if isinstance(value, list) else value).dtype == torch.int8:
            value = [trial.double() for trial in value] if isinstance(value, list) else value.double()
            object.__setattr__(self, name, value)
        return value

    def _fields(self) -> dict[str, Any]:
        return {field.name: vars(self)[field.name] for field in fields(self)}

    @cached_property
    def layout(self) -> Layout:
        """Where each trial lies among the rows, with the names and the times."""
        starts, shape = starts_and_shape(self.unseen)
        return Layout(starts=starts, shape=shape, names=self.names, times=self.row_times, bin_width=self.bin_width)

    @property
    def times(self) -> Spins | None:
        """`row_times` in the data's layout."""
        return None if self.row_times is None else self.layout.per_row(self.row_times)

    def to_dataframe(self) -> pd.DataFrame:
        """The magnetization of the spins that are ever unseen, by trial and by `time_s`, or by `step` without times."""
        import pandas as pd

        layout = self.layout
        columns = np.flatnonzero(flat_rows(self.unseen).any(0).numpy())
        index = {"trial": np.repeat(np.arange(layout.n_trials), layout.lengths)} if layout.shape != () else {}
        index |= {"step": row_numbers(layout.lengths)} if self.row_times is None else {"time_s": self.row_times}
        names = [self.names[i] if self.names else f"spin {i}" for i in columns]
        table = pd.DataFrame(flat_rows(self.magnetization)[:, columns].numpy(), columns=names)
        return table.set_index([pd.Index(values, name=name) for name, values in index.items()])

    def to_pynapple(self) -> object:
        """`to_dataframe` as a `TsdFrame`, timed at the middle of each bin. Its support is where anything was seen."""
        if self.row_times is None or (np.diff(self.row_times) <= 0).any():
            raise InputError("pynapple needs one clock for all trials. Use to_dataframe, or a recording with times.")
        pynapple = optional_module("pynapple", "neuro")
        is_blank = flat_rows(self.unseen).all(1).numpy()
        is_kept = ~is_blank | is_blank.all()
        table = self.to_dataframe()[is_kept]
        starts = self.row_times[is_kept]
        support = pynapple.IntervalSet(*stretches(starts, self.bin_width)) if self.bin_width else None
        centres = starts + (self.bin_width or 0) / 2
        return pynapple.TsdFrame(centres, table.to_numpy(), time_support=support, columns=list(table))

    def spike_times(self, least: float = 0.5) -> dict[str, np.ndarray]:
        """For each spin that was never seen, the middles of the bins in which it is +1 with this chance or more."""
        if self.row_times is None:
            raise InputError("Spike times need a recording with times. Make it with bin_width=.")
        centres = self.row_times + (self.bin_width or 0) / 2
        table = self.to_dataframe()
        is_hidden = flat_rows(self.unseen).all(0)[flat_rows(self.unseen).any(0)].numpy()
        threshold = 2 * probability("least", least) - 1
        return {name: centres[table[name].to_numpy() >= threshold] for name in table.columns[is_hidden]}

    @property
    def prediction(self) -> Spins:
        """The sign of the magnetization, with ties to +1. No other guess makes fewer errors on average."""
        if isinstance(self.magnetization, list):
            return [predict(trial) for trial in self.magnetization]
        return predict(self.magnetization)

    @property
    def expected_error(self) -> torch.Tensor:
        """The mean of (1 - |m|) / 2 over the unseen entries, or 0 if there are none."""
        inferred = flat_rows(self.magnetization)[flat_rows(self.unseen)]
        return (1 - inferred.abs()).sum() / (2 * max(len(inferred), 1))

    def _check_truth(self, truth: Trials) -> None:
        """Refuse true spins that do not have this posterior's layout."""
        n_spins = self.unseen[0].shape[-1]
        if truth.n_columns != n_spins or not np.array_equal(truth.starts, self.layout.starts):
            raise InputError(
                f"The true spins must match the posterior's {self.layout.describe_rows()} and {n_spins} columns, "
                f"but have {truth.describe()}. Pass all spins, the hidden ones too."
            )

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {"spin": self.names} if self.names else {}


def predict(magnetization: torch.Tensor) -> torch.Tensor:
    """The sign, with ties to +1. A tie that rounding has moved below zero is still a tie."""
    return 2 * (magnetization > -1e-14).to(torch.float64) - 1


def posterior_of(
    problem: Problem,
    magnetization: np.ndarray | torch.Tensor,
    method: str,
    log_evidence: np.ndarray | torch.Tensor | None = None,
    **others: Any,
) -> Posterior:
    """Wrap an engine's `(row, N)` magnetization and its evidence for each trial. `others` are fields of `Posterior`."""
    trials = problem.trials
    return Posterior(
        magnetization=trials.restore(magnetization),
        unseen=trials.restore(np.zeros(trials.values.shape, dtype=bool) if trials.is_complete else trials.unseen),
        method=method,
        log_evidence=None if log_evidence is None else trials.per_trial(log_evidence),
        names=trials.names,
        row_times=trials.times,
        bin_width=trials.bin_width,
        **others,
    )


@by_family
def error_rate(posterior: Posterior, spins: SpinData) -> torch.Tensor:
    """The share of unseen entries that the posterior predicts wrongly, or 0 if there are none.

    Args:
        posterior: from `infer`.
        spins: the truth, shaped like `posterior.magnetization`.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 2.0], [0.0, 0.0]], n_hidden=1)
        >>> kp.error_rate(kp.infer(network, [[1], [-1]]), [[1, -1], [-1, -1]]).item()
        0.5
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"Expected a Posterior first, but got {type(posterior).__name__}. Pass the result of infer.")
    truth = as_trials(spins)
    layout = posterior.layout
    if truth.shape and layout.shape and truth.n_trials < layout.n_trials and truth.shape[-1] == layout.shape[-1]:
        truth = truth.broadcast(layout.shape)  # the same spins for each network of a batch
    posterior._check_truth(truth)
    unseen = flat_rows(posterior.unseen).numpy()
    if is_unseen(truth.values[unseen]).any():
        raise InputError("The true spins are NaN where the posterior inferred them. Pass the spins from before hide.")
    guess = predict(flat_rows(posterior.magnetization)).numpy()
    n_wrong = np.count_nonzero(truth.values[unseen] != guess[unseen])
    return torch.tensor(n_wrong / max(int(unseen.sum()), 1), dtype=torch.float64)
