"""What learning needs to know of soft spins.

A point is in units that suit the data, so that neither the scale nor the offset of a signal matters. With c a spin's
mean and s its noise, its drift is -leak (x - c) + s sqrt(leak) (theta z + theta_0). A regressor z is
(x - c) sqrt(leak) / s in a linear network, and tanh x less its mean otherwise.
"""

import numpy as np
import torch

from kinising_ppl.core.checks import listing, one_of, positive_number
from kinising_ppl.core.data.recording import Selection
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.inference.soft.laplace import Laplace
from kinising_ppl.inference.soft.linear import Smoother
from kinising_ppl.learning.alignment import Alignment
from kinising_ppl.learning.continuous.alignment import both_networks, by_relabelling
from kinising_ppl.learning.continuous.likelihood import Likelihood
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.soft.network import ACTIVATIONS, SoftSpins

_FEWEST_PAIRS = 3
_FAR_FROM_THE_LEAK = 10.0  # a ratio of rates
_N_FREQUENCIES = 400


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


class TraceLikelihood(Likelihood):
    """The point's logarithms are those of each seen spin's noise, and then of any reading noise, over their guesses.

    The scale of a hidden spin is free in a linear network, so its noise is held at the geometric mean of the others.
    """

    def __init__(self, traces: Traces, n_hidden: int, leak: float, activation: str, reading_noise: bool) -> None:
        super().__init__(traces, n_hidden)
        self.traces = traces
        self.leak = leak
        self.activation = activation
        self.has_reading_noise = reading_noise
        self._path: np.ndarray | None = None  # the last mode, from which the next search starts
        means, decays, noises = np.transpose([_own_statistics(traces, column) for column in self.seen.tolist()])
        self.centres = self._for_all(means, 0.0)
        self.noises = self._for_all(noises, np.exp(np.log(noises).mean()))
        self.drifts = self.noises * np.sqrt(leak)
        self.step = np.median(np.diff(traces.row_times)[traces.layout.has_next[:-1]])
        matrix = np.zeros((self.n_spins, self.n_spins + 1))
        typical_decay = float(np.median(decays))
        if activation == "linear":
            self.mean_activity = self.centres
            self.regressor_scales = np.sqrt(leak) / self.noises
            np.fill_diagonal(matrix, 1 - self._for_all(decays, typical_decay) / leak)
        else:
            self.mean_activity = self._for_all(np.nanmean(np.tanh(traces.row_values[:, self.seen]), axis=0), 0.0)
            self.regressor_scales = np.ones(self.n_spins)
        self.units = np.outer(self.drifts, self.regressor_scales)
        self.reading_noises = self.noises * np.sqrt(min(self.step, 1 / typical_decay)) / 2
        self.guess = np.append(matrix, np.zeros(len(self.seen) * (1 + reading_noise)))
        if not reading_noise and abs(np.log(typical_decay / leak)) > np.log(_FAR_FROM_THE_LEAK):
            self.notes = (
                f"The signals decay at a rate of about {typical_decay:.2g}, far from the leak of {leak:g}, which the "
                f"priors are centred on. Pass leak={typical_decay:.2g}; or, if each reading has an error of its own, "
                "reading_noise=True.",
            )

    def _for_all(self, of_seen: np.ndarray, of_hidden: float) -> np.ndarray:
        values = np.full(self.n_spins, of_hidden)
        values[self.seen] = of_seen
        return values

    def _scaled(self, guesses: np.ndarray, logs: torch.Tensor) -> torch.Tensor:
        of_all = logs.mean().expand(self.n_spins).index_copy(0, torch.from_numpy(self.seen), logs)
        return torch.from_numpy(guesses) * of_all.exp()

    def network(self, matrix: torch.Tensor, logs: torch.Tensor) -> SoftSpins:
        couplings = matrix[:, :-1] * torch.from_numpy(self.units)
        biases = torch.from_numpy(self.drifts) * matrix[:, -1] + torch.from_numpy(self.leak * self.centres)
        n_seen = len(self.seen)
        return SoftSpins(
            couplings,
            biases - couplings @ torch.from_numpy(self.mean_activity),
            n_hidden=self.n_last,
            leak=self.leak,
            noise=self._scaled(self.noises, logs[:n_seen]),
            activation=self.activation,
            reading_noise=self._scaled(self.reading_noises, logs[n_seen:]) if self.has_reading_noise else None,
            also_hidden=self.also_hidden,
        )

    def point_of(self, network: ContinuousNetwork) -> np.ndarray:
        network = SoftSpins.of(network)
        couplings = to_numpy(network.couplings)
        biases = to_numpy(network.biases) + couplings @ self.mean_activity - self.leak * self.centres
        ratios = [to_numpy(network.noise) / self.noises]
        if self.has_reading_noise:
            given = self.reading_noises if network.reading_noise is None else to_numpy(network.reading_noise)
            ratios.append(given / self.reading_noises)
        matrix = np.column_stack([couplings / self.units, biases / self.drifts])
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

    def curvature(self, network: ContinuousNetwork, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """That of a regression of each step on the row before, in one draw of all paths."""
        engine = self._smoothed(SoftSpins.of(network))[0]
        path = engine.gaussian.draw_around(engine.values, 1, stream(seed, "curvature"))[0, engine.data_rows]
        activity = path if self.activation == "linear" else np.tanh(path)
        has_next = self.traces.layout.has_next
        regressors = np.column_stack([(activity - self.mean_activity) * self.regressor_scales, np.ones(len(path))])[
            has_next
        ]
        # A step that is long beside a spin's decay tells no more than one of about that length.
        decays = np.maximum(-to_numpy(SoftSpins.of(network).drift).diagonal(), self.leak)
        lengths = np.diff(self.traces.row_times)[has_next[:-1]]
        blocks = [
            (regressors.T * 2 * self.leak / decay * np.tanh(decay * lengths / 2)) @ regressors for decay in decays
        ]
        counts = (~engine.unseen[:, self.seen]).sum(0)
        return np.array(blocks), np.tile(counts, 2) / 2 if self.has_reading_noise else 2.0 * counts

    def refuse_edges(self) -> None:
        if self.activation == "linear" and len(self.hidden):
            raise InputError(
                "edges does not apply to a linear network with hidden spins. The data fixes only the seen spins' "
                "spectrum: any mixture of the hidden spins with the seen ones fits equally well, and moves every "
                "coupling among seen spins. Compare spectra with align, or fit without hidden spins."
            )


def likelihood(
    traces: Traces,
    n_hidden: int,
    like: SoftSpins | None = None,
    leak: float | None = None,
    activation: str | None = None,
    reading_noise: bool | None = None,
) -> TraceLikelihood:
    """What is not given is taken from the network that it is `like`."""
    like = like or SoftSpins([[0.0]])
    if reading_noise not in (None, True, False) or isinstance(reading_noise, float):
        raise InputError(f"reading_noise says whether to learn one, and is True or False, but got {reading_noise!r}.")
    return TraceLikelihood(
        traces,
        n_hidden,
        like.leak if leak is None else positive_number("leak", leak),
        like.activation if activation is None else one_of("activation", activation, ACTIVATIONS),
        like.reading_noise is not None if reading_noise is None else bool(reading_noise),
    )


def _seen_spectrum(network: SoftSpins, frequencies: np.ndarray) -> np.ndarray:
    seen = np.setdiff1d(np.arange(network.n_spins), network.hidden)
    return np.array([to_numpy(network.spectrum(w).resolve_conj())[np.ix_(seen, seen)] for w in frequencies])


def align(network: object, reference: object, *, hidden: Selection | None = None) -> Alignment:
    """Relabel a tanh network. Linear ones with hidden spins stay as they are, and their error is that of the spectrum.

    That error is the integral over frequency of the squared difference of the seen spins' cross-spectra, over the same
    for the reference alone. The two may then differ in their number of hidden spins.
    """
    ours, theirs = both_networks(SoftSpins, network, reference)
    if ours.activation != theirs.activation:
        raise InputError(
            f"Networks to align must have one activation, but have {listing((ours.activation, theirs.activation))}."
        )
    if ours.activation == "tanh" or not (ours.hidden or theirs.hidden or hidden is not None):
        return by_relabelling(ours, theirs, hidden)
    if hidden is not None or ours.n_spins - len(ours.hidden) != theirs.n_spins - len(theirs.hidden):
        raise InputError(
            "To compare spectra, each network must say which spins are hidden, and both need as many seen."
        )
    rates = np.abs(np.linalg.eigvals(to_numpy(theirs.drift)))
    frequencies = np.geomspace(theirs._slowest_decay() / 1000, 100 * rates.max(), _N_FREQUENCIES)
    own, target = (_seen_spectrum(one, frequencies) for one in (ours, theirs))
    difference, size = (frequencies @ (np.abs(part) ** 2).sum((1, 2)) for part in (own - target, target))
    signs = torch.ones(ours.n_spins, dtype=torch.float64)
    return Alignment(ours, torch.arange(ours.n_spins), signs, float(difference / size))
