"""How well hidden spins can be recovered, by a fit's own account and by the theory's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.results import Result
from kinising_ppl.learning.fitted import BinnedModel
from kinising_ppl.replica.theory import solve

_FEWEST_SPINS = 12  # at N = 10, exact inference is already off the theory by 7% of the error (docs/paper.md)


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """The outcome of `plan_experiment`. Both errors take the fitted network as the truth, so they are optimistic.

    Attributes:
        names: of the hidden spins.
        expected_error: for each, the posterior's mean of (1 - |m|) / 2.
        observed_fraction: lambda of the fitted network.
        coupling_strength: its k, the square root of N times the mean squared coupling.
        replica_error: the stationary Bayes error there, or None if the network is unlike the random ensemble.
        departures: each way in which it is unlike, in words.

    Examples:
        >>> spins = kp.KineticIsing.random(6, 2.0, seed=0).simulate(300, seed=0)
        >>> kp.plan_experiment(kp.fit(spins[:, :5], 1, seed=0)).departures[0]
        'it has only 6 spins'
    """

    names: tuple[str, ...]
    expected_error: torch.Tensor
    observed_fraction: float
    coupling_strength: float
    replica_error: float | None
    departures: tuple[str, ...]

    _axes: ClassVar = {"expected_error": ("hidden",)}

    @property
    def explanation(self) -> str:
        """The replica prediction, or why there is none."""
        if self.replica_error is None:
            return (
                "The replica theory does not apply, as the network is unlike the random ensemble: "
                f"{'; '.join(self.departures)}."
            )
        return (
            f"The network resembles the random ensemble. At lambda = {self.observed_fraction:.2f} and "
            f"k = {self.coupling_strength:.2f} the theory predicts an error of {self.replica_error:.3f}."
        )

    def summary(self) -> pd.DataFrame:
        """The expected error of each hidden spin."""
        return pd.DataFrame({"expected_error": self.expected_error.numpy()}, pd.Index(self.names, name="spin"))

    def __repr__(self) -> str:
        return f"Plan: {self.explanation}\n{self.summary().round(4)}"

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {"hidden": self.names}


class _Measure(NamedTuple):
    """One way in which a network can be unlike the ensemble, which has a value of zero in each."""

    words: str
    value: float
    limit: float


def _measures(result: BinnedModel, strength: float) -> list[_Measure]:
    """A limit is three standard deviations of the ensemble's own scatter, or a modest effect if that is more.

    For a large network any effect is significant. The modest ones are judgements of what leaves the error roughly as
    it is, not results.
    """
    network = result.network
    n = network.n_spins
    hidden = list(result.hidden)
    unit = network.couplings.numpy() * math.sqrt(n) / strength  # standard normal in the ensemble
    drive = network.biases.numpy()[None]
    if network.input_weights is not None and result.data.input_values is not None:
        drive = drive + (result.data.input_values @ network.input_weights.T).numpy()
    return [
        # A mean of N^2 / 2 products scatters by sqrt(2) / N.
        _Measure(
            "couplings are correlated with their reverse ({:+.2f})",
            (unit * unit.T)[~np.eye(n, dtype=bool)].mean(),
            max(0.2, 4.3 / n),
        ),
        # The kurtosis of N^2 normal numbers scatters by sqrt(24) / N.
        _Measure("couplings are not Gaussian (excess kurtosis {:+.1f})", (unit**4).mean() - 3, max(1.0, 15 / n)),
        # Their mean, in units of k / N, scatters by 1 / sqrt(N).
        _Measure("couplings have a mean ({:+.1f} k / N)", unit.mean() * math.sqrt(n), max(0.5, 3 / math.sqrt(n))),
        # A mean of N squares scatters by sqrt(2 / N), which is 0.41 at the fewest spins.
        _Measure(
            "self-couplings stand out (mean square {:+.1f} times more than the rest)",
            (unit.diagonal() ** 2).mean() - 1,
            1.5,
        ),
        # At this limit the drive adds a sixteenth to the variance of a field.
        _Measure("biases and inputs matter (RMS {:.2f})", math.sqrt((drive**2).mean()), 0.25 * max(1.0, strength)),
        # A mean of N H squares scatters by sqrt(2 / (N H)).
        _Measure(
            "hidden spins' outgoing couplings differ in variance from the rest ({:+.0%})",
            (unit[:, hidden] ** 2).mean() - 1,
            max(0.4, 4.3 / math.sqrt(n * len(hidden))),
        ),
    ]


def _departures(result: BinnedModel, strength: float) -> list[str]:
    if result.network.lagged_couplings is not None:
        return ["it has history"]
    if result.drift_basis is not None or result.modulation_basis is not None:
        return ["it changes in time"]
    if strength == 0:
        return ["it has no couplings"]
    if result.network.n_spins < _FEWEST_SPINS:
        return [f"it has only {result.network.n_spins} spins"]
    return [words.format(value) for words, value, limit in _measures(result, strength) if abs(value) > limit]


@by_family
def plan_experiment(result: BinnedModel) -> Plan:
    """Each hidden spin's expected error, and the replica prediction if the fitted network resembles the ensemble.

    Where it does, `replica.solve` at the plan's k and a larger lambda says what recording more units would buy.

    Examples:
        >>> spins = kp.KineticIsing.random(6, 2.0, seed=0).simulate(300, seed=0)
        >>> kp.plan_experiment(kp.fit(spins[:, :5], 1, seed=0)).expected_error.shape
        torch.Size([1])
    """
    network = BinnedModel.of(result).network
    hidden = list(result.hidden)
    if not hidden:
        raise InputError(
            "The fit has no hidden spin, so there is no error to expect. BinnedModel with n_hidden of 1 or more."
        )
    errors = (1 - flat_rows(result.posterior.magnetization)[:, hidden].abs()).mean(0) / 2
    fraction = 1 - len(hidden) / network.n_spins
    strength = math.sqrt(network.couplings.square().sum() / network.n_spins)
    departures = _departures(result, strength)
    names = tuple(network.names[i] if network.names else str(i) for i in hidden)
    replica_error = None if departures else solve(fraction, strength).bayes_error.item()
    return Plan(
        names=names,
        expected_error=errors,
        observed_fraction=fraction,
        coupling_strength=strength,
        replica_error=replica_error,
        departures=tuple(departures),
    )
