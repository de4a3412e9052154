"""The likelihood of traces.

A point is in units that suit the data, so that neither the scale nor the offset of a signal matters. With c a spin's
mean and s its noise, its drift is -leak (x - c) + s sqrt(leak) (theta z + theta_0). A regressor z is
(x - c) sqrt(leak) / s in a linear network, and tanh x less its mean otherwise.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import solve_continuous_lyapunov

from kinising_ppl.core.checks import listing, one_of, positive_number
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.inference.soft.laplace import Laplace
from kinising_ppl.inference.soft.linear import Smoother
from kinising_ppl.learning.likelihoods.abilities import (
    Caveats,
    SmallSample,
)
from kinising_ppl.learning.likelihoods.continuous import ContinuousLikelihood
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Purpose
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.network import Network
from kinising_ppl.models.soft.network import ACTIVATIONS, SoftSpins
from kinising_ppl.models.soft.simulation import draw

_FEWEST_PAIRS = 3
_FEWEST_DEGREES_OF_FREEDOM = 10
_LEAST_OWN_NOISE = 1e-3  # of the variance of a spin's steps; rounding in a file leaves less of a copy
_FAR_FROM_THE_LEAK = 10.0  # a ratio of rates
_SURE_OF_NOISE = 4.0  # standard errors


def _own_statistics(traces: Traces, column: int) -> tuple[float, float, float]:
    """A spin's mean, and the rate of decay and the noise with which it alone would have its variance and its steps."""
    rows = np.flatnonzero(~np.isnan(traces.row_values[:, column]))
    values = traces.row_values[rows, column]
    is_a_step = np.diff(np.searchsorted(traces.starts, rows, side="right")) == 0
    if is_a_step.sum() < _FEWEST_PAIRS or not np.diff(values)[is_a_step].any():
        name = traces.names[column] if traces.names else column
        raise InputError(
            f"Spin {name} is constant or is seen too seldom, so it has no noise to fit. Leave it out with Traces.only."
        )
    loss = np.clip(np.mean(np.diff(values)[is_a_step] ** 2) / (2 * values.var()), 1e-9, 0.9)
    decay = -np.log1p(-loss) / np.median(np.diff(traces.row_times[rows])[is_a_step])
    return values.mean(), decay, np.sqrt(2 * decay * values.var())


def _shows_reading_noise(traces: Traces) -> bool:
    """The next step undoes the error of a reading. So errors of prediction from the last row alternate in sign."""
    values = traces.row_values[:, traces.ever_seen]
    has_next = traces.layout.has_next
    is_whole = np.isfinite(values).all(1)
    rows = np.flatnonzero(has_next[:-1] & is_whole[:-1] & is_whole[1:])
    pairs = np.flatnonzero(np.diff(rows) == 1)
    if len(pairs) < _FEWEST_DEGREES_OF_FREEDOM * values.shape[1]:
        return False
    regressors = np.column_stack(
        [np.ones(len(rows)), values[rows] - values[rows].mean(0), traces._row_inputs[rows + 1]]
    )
    errors = values[rows + 1] - regressors @ np.linalg.lstsq(regressors, values[rows + 1])[0]
    products = errors[pairs] * errors[pairs + 1]
    z = products.sum(0) / np.sqrt((products**2).sum(0) + 1e-300)
    return bool(min(z.min(), z.sum() / np.sqrt(len(z))) < -_SURE_OF_NOISE)


class TraceLikelihood(ContinuousLikelihood, Caveats):
    """The point's logarithms are those of each seen spin's noise, and then of any reading noise, over their guesses.

    The scale of a hidden spin is free in a linear network, so its noise is held at the geometric mean of the others.
    """

    difference = 1e-3  # the search for the mode of tanh spins leaves some noise in the gradient

    def __init__(self, traces: Traces, n_hidden: int | None, specification: Specification) -> None:
        super().__init__(traces, n_hidden, specification)
        like = specification.like if isinstance(specification.like, SoftSpins) else SoftSpins([[0.0]])
        is_fresh = like is not specification.like
        reading_noise = specification.reading_noise
        if reading_noise is None:
            reading_noise = _shows_reading_noise(traces) if is_fresh else like.reading_noise is not None
        if reading_noise not in (True, False) or isinstance(reading_noise, float):
            raise InputError(
                f"reading_noise says whether to learn one, and is True or False, but got {reading_noise!r}."
            )
        self.traces = traces
        self.activation = one_of(
            "activation", like.activation if specification.activation is None else specification.activation, ACTIVATIONS
        )
        self.has_reading_noise = bool(reading_noise)
        self.is_complete = self.n_spins == len(self.seen) and not (reading_noise or np.isnan(traces.row_values).any())
        self._path: np.ndarray | None = None  # the last mode, from which the next search starts
        means, decays, noises = np.transpose([_own_statistics(traces, column) for column in self.seen.tolist()])
        leak = like.leak if specification.leak is None else positive_number("leak", specification.leak)
        # The data fixes only the leak less each self-coupling. So the leak stays 1 if that suits the unit of time.
        if is_fresh and specification.leak is None and abs(np.log(np.median(decays))) > np.log(_FAR_FROM_THE_LEAK):
            leak = float(f"{np.median(decays):.2g}")
        self.leak = leak
        self.centres = self._for_all(means, 0.0)
        self.noises = self._for_all(noises, np.exp(np.log(noises).mean()))
        self.drifts = self.noises * np.sqrt(leak)
        self.step = np.median(np.diff(traces.row_times)[traces.layout.has_next[:-1]])
        self.typical_decay = float(np.median(decays))
        if self.activation == "linear":
            self.mean_activity = self.centres
            self.regressor_scales = np.sqrt(leak) / self.noises
            self_couplings = 1 - self._for_all(decays, self.typical_decay) / leak
        else:
            self.mean_activity = self._for_all(np.nanmean(np.tanh(traces.row_values[:, self.seen]), axis=0), 0.0)
            self.regressor_scales = np.ones(self.n_spins)
            self_couplings = np.zeros(self.n_spins)
        self.units = np.outer(self.drifts, self.regressor_scales)
        self.reading_noises = self.noises * np.sqrt(min(self.step, 1 / self.typical_decay)) / 2
        guesses = (
            {"noise": self.noises, "reading noise": self.reading_noises} if reading_noise else {"noise": self.noises}
        )
        self.positive = {
            f"{name} of {spin}": float(values[spin]) for name, values in guesses.items() for spin in self.seen
        }
        self._set_design(self.units, self_couplings, len(self.seen) * (1 + self.has_reading_noise))

    @cached_property
    def _dependent(self) -> np.ndarray:
        """The seen spins whose steps are a sum of other spins' steps, as the model's independent noises never are."""
        steps = np.diff(self.traces.row_values[:, self.seen], axis=0)[self.traces.layout.has_next[:-1]]
        steps = steps[np.isfinite(steps).all(1)]
        if len(steps) <= len(self.seen) or not steps.std(0).all():
            return self.seen[:0]
        variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(steps.T)))
        unexplained = 1 / (axes**2 / variances.clip(1e-15)).sum(1)  # of each spin's variance, by the others
        return self.seen[unexplained < _LEAST_OWN_NOISE]

    @cached_property
    def _degrees_of_freedom(self) -> int:
        """The steps of the spin that is seen least, less the weights that act on it."""
        n_steps = np.isfinite(self.traces.row_values[:, self.seen]).sum(0) - self.traces.n_trials
        return int((n_steps - self.design.free[self.seen].sum(1)).min())

    def beyond_the_data(self) -> tuple[np.ndarray, list[str]]:
        is_withheld = np.zeros(self.design.allowed.shape, dtype=bool)
        reasons = []
        if len(self._dependent):
            is_withheld[:, self._dependent] = is_withheld[self._dependent] = True
            names = listing(self.traces.names[i] if self.traces.names else i for i in self._dependent)
            reasons.append(
                f"These signals are sums of one another, as after a copy or an average reference, so their couplings "
                f"mean nothing and are not tested: {names}. Leave one of them out with Traces.only."
            )
        if self._degrees_of_freedom < _FEWEST_DEGREES_OF_FREEDOM:
            is_withheld[:] = True
            reasons.append(
                f"There are too few rows to tell the noise from the couplings of {self.n_spins} spins, so those mean "
                f"nothing and are not tested. Use {_FEWEST_DEGREES_OF_FREEDOM - self._degrees_of_freedom} more rows at "
                "the least, or fewer signals."
            )
        return is_withheld, reasons

    def _spread_by_the_inputs(self, network: SoftSpins) -> np.ndarray:
        """The covariance of the network's response without noise, less what the present inputs explain of it."""
        response = draw(
            network.replace(noise=1e-9 * network.noise, reading_noise=None), self.traces, stream(0, "no noise")
        )
        regressors = self._drive_regressors(np.roll(self.traces._row_inputs, -1, axis=0))
        rest = response.row_values - regressors @ np.linalg.lstsq(regressors, response.row_values)[0]
        return rest.T @ rest / len(rest)

    def small_sample(self, point: np.ndarray) -> SmallSample:
        """The noise is estimated too. And a linear network seems to decay faster than it does (Pope, 1990)."""
        n_left = max(self._degrees_of_freedom, 1)
        found = SmallSample(0.0, 1 + self.design.free.sum(1).max() / n_left, n_left)
        if self.activation != "linear" or not self.design.free.all():
            return found
        network = SoftSpins.of(self.network(point))
        drift = to_numpy(network.drift)
        noise = np.diag(to_numpy(network.noise) ** 2)
        resolvents = [np.linalg.inv(-drift.T - shift * np.eye(len(drift))) for shift in np.linalg.eigvals(drift)]
        total = np.sum(resolvents, axis=0).real - 1.5 * np.linalg.inv(drift.T)
        covariance = solve_continuous_lyapunov(drift, -noise)
        if self.data.n_inputs:  # what those explain beyond their direct effect spreads the regressors further
            covariance += self._spread_by_the_inputs(network)
        bias = -noise @ total @ np.linalg.inv(covariance) / self.traces.total_duration
        return found._replace(bias=bias / self.units)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = self.beyond_the_data()[1]
        if not self.has_reading_noise and abs(np.log(self.typical_decay / self.leak)) > np.log(_FAR_FROM_THE_LEAK):
            notes.append(
                f"The signals decay at a rate of about {self.typical_decay:.2g}, far from the leak of {self.leak:g}, "
                f"which the priors are centred on. Pass leak={self.typical_decay:.2g}; or, if each reading has an "
                "error of its own, reading_noise=True."
            )
        return (*notes, *super().notes)

    def _for_all(self, of_seen: np.ndarray, of_hidden: float) -> np.ndarray:
        values = np.full(self.n_spins, of_hidden)
        values[self.seen] = of_seen
        return values

    def _scaled(self, guesses: np.ndarray, logs: torch.Tensor) -> torch.Tensor:
        of_all = logs.mean().expand(self.n_spins).index_copy(0, torch.from_numpy(self.seen), logs)
        return torch.from_numpy(guesses) * of_all.exp()

    def network_with_gradients(self, matrix: torch.Tensor, logs: torch.Tensor) -> SoftSpins:
        couplings = matrix[:, : self.n_spins] * torch.from_numpy(self.units)
        biases, input_weights = self._biases_and_input_weights(
            torch.from_numpy(self.drifts[:, None]) * matrix[:, self.n_spins :]
        )
        biases = biases + torch.from_numpy(self.leak * self.centres)
        n_seen = len(self.seen)
        return SoftSpins(
            couplings,
            biases - couplings @ torch.from_numpy(self.mean_activity),
            input_weights=input_weights,
            n_hidden=self.n_last,
            leak=self.leak,
            noise=self._scaled(self.noises, logs[:n_seen]),
            activation=self.activation,
            reading_noise=self._scaled(self.reading_noises, logs[n_seen:]) if self.has_reading_noise else None,
            also_hidden=self.also_hidden,
        )

    def point_of(self, network: Network, kept: Mapping[str, torch.Tensor]) -> np.ndarray:
        network = SoftSpins.of(network)
        couplings = to_numpy(network.couplings)
        biases = to_numpy(network.biases) + couplings @ self.mean_activity - self.leak * self.centres
        ratios = [to_numpy(network.noise) / self.noises]
        if self.has_reading_noise:
            given = self.reading_noises if network.reading_noise is None else to_numpy(network.reading_noise)
            ratios.append(given / self.reading_noises)
        matrix = np.column_stack([couplings / self.units, self._drive_weights(biases, network) / self.drifts[:, None]])
        return np.append(matrix, np.log(ratios)[:, self.seen])

    def _smoothed(self, network: SoftSpins) -> tuple[Smoother | Laplace, torch.Tensor]:
        if self.activation == "linear":
            smoother = Smoother(network, self.traces)
            return smoother, smoother.smooth()
        laplace = Laplace(network, self.traces, guess=self._path)
        evidence = laplace.smooth()
        if laplace.converged:
            self._path = laplace.values
        return laplace, evidence

    def by_trial(self, network: ContinuousNetwork) -> torch.Tensor:
        return self._smoothed(SoftSpins.of(network))[1]

    def innovations(self, point: np.ndarray, path: np.ndarray | None, seed: int) -> Iterator[np.ndarray]:
        engine = self._smoothed(SoftSpins.of(self.network(point)))[0]
        drawn = engine.gaussian.draw_around(engine.values, 1, stream(seed, "curvature"))[0]
        return (rows[:, self.seen] for rows in engine.innovations(drawn))

    def information(self, point: np.ndarray, purpose: Purpose, seed: int) -> Information:
        """That of a regression of each step on the row before, in one draw of all paths."""
        network = SoftSpins.of(self.network(point))
        engine = self._smoothed(network)[0]
        path = engine.gaussian.draw_around(engine.values, 1, stream(seed, "curvature"))[0, engine.data_rows]
        activity = path if self.activation == "linear" else np.tanh(path)
        next_inputs = np.roll(self.traces._row_inputs, -1, axis=0)
        regressors = np.column_stack(
            [(activity - self.mean_activity) * self.regressor_scales, self._drive_regressors(next_inputs)]
        )
        rows = np.flatnonzero(self.traces.layout.has_next)
        # A step that is long beside a spin's decay tells no more than one of about that length.
        decays = np.maximum(-to_numpy(network.drift).diagonal(), self.leak)[:, None]
        lengths = 2 / decays * np.tanh(decays * np.diff(self.traces.row_times)[rows] / 2)
        weights = lengths * (self.drifts / to_numpy(network.noise))[:, None] ** 2
        counts = (~engine.unseen[:, self.seen]).sum(0)
        of_logs = np.tile(counts, 2) / 2 if self.has_reading_noise else 2.0 * counts
        return Information(self.design, rows, lambda some, _: regressors[some], weights, of_logs=of_logs)

    def refuse_edges(self) -> None:
        if self.activation == "linear" and len(self.columns.hidden):
            raise InputError(
                "edges does not apply to a linear network with hidden spins. The data fixes only the seen spins' "
                "spectrum: any mixture of the hidden spins with the seen ones fits equally well, and moves every "
                "coupling among seen spins. Compare spectra with align, or fit without hidden spins."
            )
