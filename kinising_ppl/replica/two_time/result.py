"""A theory that was solved by Monte Carlo."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import PchipInterpolator

from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.results import Result
from kinising_ppl.replica.theory import check_row

_CURVES = ("overlap", "overlap_error", "bayes_error", "error_of_bayes_error")
_MATRICES = ("correlation", "response", "two_time_overlap")


@dataclass(frozen=True, repr=False, eq=False)
class TwoTimeTheory(Result):
    """The outcome of `solve_two_time` or `solve_glauber`, whose settings it keeps as attributes.

    Attributes:
        overlap: Q(t), the mean of m^2 over hidden spins, on each row.
        overlap_error: its standard error. The errors of nearby rows are correlated.
        bayes_error: the probability that the sign of m is wrong.
        error_of_bayes_error: its standard error.
        correlation: C(t, t'), the mean of x(t) x(t').
        response: R(t, t'), the change in the mean of x(t) with the field on the step out of row t'.
        two_time_overlap: Q(t, t'), the mean of m(t) m(t').
        run_overlaps: `overlap` in each of the independent runs, from which to take the error of any average over rows.
        knots: values of m on each row, between which `cdf` interpolates.
        probabilities: P(m <= knot).
        n_effective: a sample of this many independent spins would give `cdf` as precisely.
        mixing_gap: by how much chains that start at the truth overlap with it more than chains that do not.
        mixed: whether that gap is negligible. If it is not, the errors include it.
        converged: whether the chains mixed and the iteration settled. If not, that also warns.
        iterations: of each run.
        times: of the rows, in continuous time; otherwise None.
        step_error: in continuous time, the part of `overlap_error` that comes from the finite step.

    Examples:
        >>> theory = kp.replica.solve_two_time(0.5, 1.0, n_steps=4, symmetry=1.0, n_paths=4000, seed=0)
        >>> theory.two_time_overlap.shape, theory.converged
        (torch.Size([5, 5]), True)
    """

    observed_fraction: torch.Tensor
    coupling_strength: torch.Tensor
    n_steps: int
    symmetry: float
    bias: float
    self_coupling: float
    update_probability: float
    overlap: torch.Tensor
    overlap_error: torch.Tensor
    bayes_error: torch.Tensor
    error_of_bayes_error: torch.Tensor
    correlation: torch.Tensor
    response: torch.Tensor
    two_time_overlap: torch.Tensor
    run_overlaps: torch.Tensor
    knots: torch.Tensor
    probabilities: torch.Tensor
    n_effective: float
    mixing_gap: float
    mixed: bool
    converged: bool
    iterations: int
    seed: int
    times: torch.Tensor | None = None
    step_error: torch.Tensor | None = None

    free_energy: ClassVar[None] = None  # it is not derived for this theory
    _axes: ClassVar = {
        **dict.fromkeys((*_CURVES, "times", "step_error"), ("time",)),
        **dict.fromkeys(_MATRICES, ("time", "other_time")),
        **dict.fromkeys(("knots", "probabilities"), ("time", "knot")),
        "run_overlaps": ("run", "time"),
    }

    def _law(self, t: int | None) -> PchipInterpolator:
        row = check_row(t, self.n_steps)
        knots, firsts = np.unique(self.knots[row].numpy(), return_index=True)
        lasts = np.append(firsts[1:], self.knots.shape[1]) - 1
        return PchipInterpolator(knots, self.probabilities[row].numpy()[lasts])

    def cdf(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """P(magnetization <= m) on row `t`."""
        values = real_tensor("m", m).detach().numpy()
        return torch.as_tensor(np.where(values < -1, 0, self._law(t)(values.clip(-1, 1)).clip(0, 1)))

    def density(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """p(m) on row `t`. It is the slope of a sampled `cdf`, and so has some percent of noise."""
        values = real_tensor("m", m).detach().numpy()
        return torch.as_tensor(self._law(t)(values.clip(-1, 1), nu=1) * (np.abs(values) < 1))

    def summary(self) -> pd.DataFrame:
        """The overlap and the Bayes error on each row, with their errors."""
        index = (
            pd.RangeIndex(self.n_steps + 1, name="row")
            if self.times is None
            else pd.Index(self.times.numpy(), name="time")
        )
        return pd.DataFrame({name: getattr(self, name).numpy() for name in _CURVES}, index)

    def _on_rows(self, n_steps: int) -> TwoTimeTheory:
        """A theory in continuous time at `n_steps + 1` even times. Curves are interpolated, and the rest is not."""
        assert self.times is not None
        positions = np.linspace(0, self.n_steps, n_steps + 1)
        weights = torch.from_numpy((1 - np.abs(positions[:, None] - np.arange(self.n_steps + 1))).clip(0))
        nearest = torch.from_numpy(positions.round().astype(np.int64))
        changes = {name: weights @ getattr(self, name) for name in (*_CURVES, "times", "step_error")}
        changes |= {name: getattr(self, name)[nearest][:, nearest] for name in _MATRICES}
        changes |= {name: getattr(self, name)[nearest] for name in ("knots", "probabilities")}
        return replace(self, n_steps=n_steps, run_overlaps=self.run_overlaps @ weights.T, **changes)  # type: ignore[arg-type]
