"""The likelihood of flips."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from scipy.special import expit

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.inference.glauber.evidence import evidence_of
from kinising_ppl.inference.glauber.exact import Dynamics, Pass, operations
from kinising_ppl.inference.glauber.schedule import schedule_of
from kinising_ppl.learning.likelihoods.continuous import ContinuousLikelihood
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Purpose, refuse_options
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.glauber.network import Glauber
from kinising_ppl.models.network import Network

_FEW_FLIPS = 5
_MOST_OPERATIONS = 3e11  # for one pass, which then takes about a minute
_MOST_INTERVALS = 100_000  # of a trial; so many stand for all in the information


class FlipLikelihood(ContinuousLikelihood):
    """The point's one logarithm is that of the rate, over twice the rate at which a seen spin flips."""

    logs_rescale_couplings = True

    def __init__(self, flips: Flips, n_hidden: int | None, specification: Specification) -> None:
        super().__init__(flips, n_hidden, specification)
        refuse_options(
            flips.family,
            leak=specification.leak,
            activation=specification.activation,
            reading_noise=specification.reading_noise,
        )
        if not flips.n_flips:
            raise InputError("There is nothing to fit: no seen spin flips.")
        self.flips = flips
        self.trials = [trial.widened(self.n_spins) for trial in flips._trials]
        self.schedules = [schedule_of(trial) for trial in self.trials]
        n_slots = max(schedule.n_slots for schedule in self.schedules)
        if sum(map(operations, self.schedules)) > _MOST_OPERATIONS:
            raise InputError(
                f"A fit needs exact inference, which would take minutes an iteration with {n_slots} spins unseen at "
                "once. Lower n_hidden, cut out the stretches in which many are unseen with Flips.take, or fit "
                "flips.to_recording(bin_width), which takes any number of hidden spins."
            )
        self.is_complete = self.is_separable = n_slots == 0
        self.n_flips = np.bincount(flips.flipped, minlength=self.n_spins)
        self.positive = {"rate": 2 * flips.n_flips / len(self.seen) / flips.total_duration}
        self._set_design(np.ones((self.n_spins, self.n_spins)), np.zeros(self.n_spins), 1)

    @property
    def notes(self) -> tuple[str, ...]:
        names = self.data.names or range(self.n_spins)
        if quiet := [names[i] for i in self.seen if self.n_flips[i] < _FEW_FLIPS]:
            return (
                f"These spins flip fewer than {_FEW_FLIPS} times, so little is known of them: {listing(quiet)}.",
                *super().notes,
            )
        return super().notes

    def network_with_gradients(self, matrix: torch.Tensor, logs: torch.Tensor) -> Glauber:
        rate = self.positive["rate"] * logs[0].exp()
        biases, input_weights = self._biases_and_input_weights(matrix[:, self.n_spins :])
        return Glauber(
            matrix[:, : self.n_spins],
            biases,
            input_weights=input_weights,
            n_hidden=self.n_last,
            rate=rate,
            also_hidden=self.also_hidden,
        )

    def point_of(self, network: Network, kept: Mapping[str, torch.Tensor]) -> np.ndarray:
        rate = to_numpy(Glauber.of(network).rate)
        matrix = np.hstack([to_numpy(network.couplings), self._drive_weights(to_numpy(network.biases), network)])
        return self.design.point(matrix, np.log(rate / self.positive["rate"]))

    def by_trial(self, network: ContinuousNetwork) -> torch.Tensor:
        return evidence_of(Glauber.of(network), self.schedules)

    def _paths(self, network: Glauber, seed: int) -> Iterator[Changes]:
        """One draw of all spins in each trial."""
        generator = stream(seed, "curvature")
        for trial, schedule in zip(self.trials, self.schedules, strict=True):
            yield Pass(Dynamics.of(network), schedule).paths(1, generator)[0][0] if schedule.n_slots else trial

    def innovations(self, point: np.ndarray, path: np.ndarray | None, seed: int) -> Iterator[np.ndarray]:
        """Each spin's flips less their expectation, times the slope of its log rate. A row ends at each change."""
        network = Glauber.of(self.network(point))
        for trial, drawn in zip(self.trials, self._paths(network, seed), strict=True):
            edges = np.unique(np.concatenate([trial.stimulus.times, drawn.times, [drawn.duration]]))
            for first in range(0, len(edges) - 1, _MOST_INTERVALS):
                times = edges[first : first + _MOST_INTERVALS + 1]
                spins = drawn.at(times)
                regressors = np.column_stack([spins[:-1], self._drive_regressors(trial.stimulus.at(times[:-1]))])
                stays = expit(2 * spins[:-1] * (regressors @ self.design.matrix(point).T))
                expected_flips = network.rate.item() * (1 - stays) * np.diff(times)[:, None]
                yield (-spins[:-1] * stays * ((spins[1:] != spins[:-1]) - expected_flips))[:, self.seen]

    def information(self, point: np.ndarray, purpose: Purpose, seed: int) -> Information:
        """Fisher's, in one draw of all paths. A row is an interval between flips, or switches of the inputs."""
        network = Glauber.of(self.network(point))
        states = []
        inputs = []
        lengths = []
        for trial, path in zip(self.trials, self._paths(network, seed), strict=True):
            starts = np.sort(np.append(trial.stimulus.times, path.times))
            stride = 1 + (len(starts) - 1) // _MOST_INTERVALS
            states.append(path.at(starts[::stride]))
            inputs.append(trial.stimulus.at(starts[::stride]))
            lengths.append(stride * np.diff(starts, append=path.duration)[::stride])
        spins = np.concatenate(states)
        regressors = np.column_stack([spins, self._drive_regressors(np.concatenate(inputs))])
        fields = self.design.matrix(point) @ regressors.T
        stays = expit(2 * spins.T * fields)  # the chance that an update does nothing
        expected_flips = network.rate.item() * (1 - stays) * np.concatenate(lengths)
        slopes = -2 * spins.T * stays  # of the log rate in the field
        return Information(
            self.design,
            np.arange(len(spins)),
            lambda rows, _: regressors[rows],
            expected_flips * slopes**2,
            # The third derivative of the expected log likelihood, over the second.
            tilts=-2 * spins.T * (4 * stays - 3),
            of_logs=expected_flips.sum().reshape(1),
        )
