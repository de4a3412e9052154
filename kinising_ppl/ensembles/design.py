"""The random networks and spins of a study. Sample i depends on the seed and on i alone."""

from dataclasses import dataclass

import numpy as np
import torch

from kinising_ppl.core.checks import real_number, require_memory, whole_number
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.seeds import stream
from kinising_ppl.models.parallel.network import KineticIsing, random_couplings
from kinising_ppl.models.parallel.simulation import fill_forward
from kinising_ppl.models.problem import Problem, bind

_FLOATS_IN_A_BATCH = 2**20


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """What defines an ensemble and its samples."""

    n_observed: int
    n_hidden: int
    coupling_strength: float
    symmetry: float
    n_steps: int
    seed: int

    def __post_init__(self) -> None:
        checked = {
            "n_observed": whole_number("n_observed", self.n_observed),
            "n_hidden": whole_number("n_hidden", self.n_hidden, 1),
            "coupling_strength": real_number("coupling_strength", self.coupling_strength, 0),
            "symmetry": real_number("symmetry", self.symmetry, -1, 1),
            "n_steps": whole_number("n_steps", self.n_steps),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        require_memory(32.0 * self._floats_in_a_sample, "One sample", "Use fewer spins or steps.")

    @property
    def n_spins(self) -> int:
        """N."""
        return self.n_observed + self.n_hidden

    @property
    def observed_fraction(self) -> float:
        """The lambda that these whole numbers of spins realise."""
        return self.n_observed / self.n_spins

    @property
    def _floats_in_a_sample(self) -> int:
        return self.n_spins * (self.n_spins + self.n_steps + 1)

    def batches(self, samples: range, most: int | None = None) -> list[range]:
        """The samples in runs small enough to hold at once."""
        size = max(1, min(_FLOATS_IN_A_BATCH // self._floats_in_a_sample, most or len(samples)))
        return [samples[first : first + size] for first in range(0, len(samples), size)]

    def blank_sample(self) -> Problem:
        """A problem with a sample's size and pattern of unseen entries, for asking an engine what one costs."""
        network = KineticIsing(np.zeros((self.n_spins, self.n_spins)), n_hidden=self.n_hidden)
        return bind(network, np.ones((self.n_steps + 1, self.n_observed), dtype=np.int8))

    def draw(self, samples: range) -> tuple[KineticIsing, np.ndarray]:
        """A batch of networks, and their `(sample, time, N)` int8 spins."""
        n = self.n_spins
        n_rows = self.n_steps + 1
        couplings = np.empty((len(samples), n, n))
        uniforms = np.empty((len(samples), n_rows, n))
        for position, sample in enumerate(samples):
            generator = stream(self.seed, "ensemble", sample)
            couplings[position] = random_couplings(generator, n, self.coupling_strength, self.symmetry)
            generator.random(out=uniforms[position])
        networks = KineticIsing(torch.from_numpy(couplings), n_hidden=self.n_hidden)
        total = len(samples) * n_rows
        blank = Trials.blank((len(samples), 1), n_rows, n)
        return networks, fill_forward(bind(networks, blank), uniforms.reshape(total, n)).reshape(uniforms.shape)
