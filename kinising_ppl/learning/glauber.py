"""What learning needs to know of Glauber dynamics."""

import numpy as np
import torch
from scipy.special import expit

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.recording import Selection
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.inference.glauber.evidence import evidence_of
from kinising_ppl.inference.glauber.exact import Dynamics, Pass, operations
from kinising_ppl.inference.glauber.schedule import schedule_of
from kinising_ppl.learning.alignment import Alignment
from kinising_ppl.learning.continuous.alignment import both_networks, by_relabelling
from kinising_ppl.learning.continuous.likelihood import Likelihood
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.glauber.network import Glauber

_FEW_FLIPS = 5
_MOST_OPERATIONS = 3e11  # for one pass, which then takes about a minute
_FLIPS_AT_ONCE = 100_000


class FlipLikelihood(Likelihood):
    """The point's one logarithm is that of the rate."""

    def __init__(self, flips: Flips, n_hidden: int) -> None:
        super().__init__(flips, n_hidden)
        if not flips.n_flips:
            raise InputError("There is nothing to fit: no seen spin flips.")
        self.trials = [trial.widened(self.n_spins) for trial in flips._trials]
        self.schedules = [schedule_of(trial) for trial in self.trials]
        n_slots = max(schedule.n_slots for schedule in self.schedules)
        if sum(map(operations, self.schedules)) > _MOST_OPERATIONS:
            raise InputError(
                f"A fit needs exact inference, which would take minutes an iteration with {n_slots} spins unseen at "
                "once. Lower n_hidden, cut out the stretches in which many are unseen with Flips.take, or fit "
                "flips.to_recording(bin_width), which takes any number of hidden spins."
            )
        self.is_separable = n_slots == 0
        self.units = np.ones((self.n_spins, self.n_spins))
        counts = np.bincount(flips.flipped, minlength=self.n_spins)
        self.guess = np.append(
            np.zeros((self.n_spins, self.n_spins + 1)), np.log(2 * counts.sum() / len(self.seen) / flips.total_duration)
        )
        if quiet := [flips.names[i] if flips.names else i for i in self.seen if counts[i] < _FEW_FLIPS]:
            self.notes = (
                f"These spins flip fewer than {_FEW_FLIPS} times, so little is known of them: {listing(quiet)}.",
            )

    def network(self, matrix: torch.Tensor, logs: torch.Tensor) -> Glauber:
        return Glauber(
            matrix[:, :-1], matrix[:, -1], n_hidden=self.n_last, rate=logs[0].exp(), also_hidden=self.also_hidden
        )

    def point_of(self, network: ContinuousNetwork) -> np.ndarray:
        return np.append(network._parameters().matrix, np.log(to_numpy(Glauber.of(network).rate)))

    def by_trial(self, network: ContinuousNetwork) -> torch.Tensor:
        return evidence_of(Glauber.of(network), self.schedules)

    def curvature(self, network: ContinuousNetwork, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The squared slopes of the log rate, summed over the flips of one draw of all paths."""
        dynamics = Dynamics.of(Glauber.of(network))
        matrix = network._parameters().matrix
        generator = stream(seed, "curvature")
        blocks = np.zeros((self.n_spins, self.n_spins + 1, self.n_spins + 1))
        n_flips = 0
        for trial, schedule in zip(self.trials, self.schedules, strict=True):
            path = Pass(dynamics, schedule).paths(1, generator)[0][0] if schedule.n_slots else trial
            n_flips += len(path.times)
            stride = 1 + len(path.times) // _FLIPS_AT_ONCE
            flips = np.arange(0, len(path.times), stride)
            regressors = np.column_stack([path.after(flips), np.ones(len(flips))])
            for spin in np.unique(path.spins[flips]):
                own = regressors[path.spins[flips] == spin]
                slopes = own * 2 * expit(2 * own[:, spin] * (own @ matrix[spin]))[:, None]
                blocks[spin] += stride * slopes.T @ slopes
        return blocks, np.array([float(n_flips)])


def likelihood(flips: Flips, n_hidden: int, like: Glauber | None = None, **settings: object) -> FlipLikelihood:
    """This family has no settings, so it takes nothing from the network that it is `like`."""
    if settings:
        raise InputError(f"{listing(settings)} belongs to soft spins, and does not apply to Glauber dynamics.")
    return FlipLikelihood(flips, n_hidden)


def align(network: object, reference: object, *, hidden: Selection | None = None) -> Alignment:
    """Match the hidden spins of a network, a fit or draws to those of another."""
    return by_relabelling(*both_networks(Glauber, network, reference), hidden)
