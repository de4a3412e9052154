"""The random networks and spins of a study. Sample i depends on the seed and on i alone."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, positive_number, real_number, require_memory, whole_number
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import FAMILIES, PARALLEL
from kinising_ppl.core.seeds import stream
from kinising_ppl.models.parallel.network import KineticIsing, checked_in_degree, random_couplings
from kinising_ppl.models.parallel.simulation import fill_forward
from kinising_ppl.models.problem import Problem, bind
from kinising_ppl.models.soft.network import DEFAULT_STRENGTH

_FLOATS_IN_A_BATCH = 2**20
_CLOCKS = {PARALLEL: {}, "glauber": {"duration": 12.0}, "soft": {"duration": 12.0, "step": 0.1}}  # with defaults


class _Unstated(float):
    """A default that another family may replace."""


USUAL_STRENGTH = _Unstated(1.0)


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """What defines an ensemble and its samples. In continuous time, the rows are `n_steps + 1` even times."""

    n_observed: int
    n_hidden: int
    coupling_strength: float
    symmetry: float
    n_steps: int
    seed: int
    _: KW_ONLY
    bias: float = 0.0
    self_coupling: float = 0.0
    model: str = PARALLEL
    duration: float | None = None
    step: float | None = None
    assumed_strength: float | None = None
    correlation: float = 1.0
    in_degree: float | None = None

    def __post_init__(self) -> None:
        clock = _CLOCKS[one_of("model", self.model, FAMILIES)]
        is_unstated = self.model == "soft" and isinstance(self.coupling_strength, _Unstated)
        checked = {
            "n_observed": whole_number("n_observed", self.n_observed),
            "n_hidden": whole_number("n_hidden", self.n_hidden, 1),
            "coupling_strength": DEFAULT_STRENGTH
            if is_unstated
            else real_number("coupling_strength", self.coupling_strength, 0),
            "symmetry": real_number("symmetry", self.symmetry, -1, 1),
            "n_steps": whole_number("n_steps", self.n_steps, 1 if clock else 0),
            "bias": real_number("bias", self.bias),
            "self_coupling": real_number("self_coupling", self.self_coupling),
            "correlation": real_number("correlation", self.correlation, -1, 1),
        }
        if self.assumed_strength is not None:
            checked["assumed_strength"] = real_number("assumed_strength", self.assumed_strength, 0)
        for name in ("duration", "step"):
            given = getattr(self, name)
            if name in clock:
                checked[name] = clock[name] if given is None else positive_number(name, given)
            elif given is not None:
                takers = " or ".join(f"model={model!r}" for model, own in _CLOCKS.items() if name in own)
                raise InputError(f"{name} does not apply to {FAMILIES[self.model]}. Pass {takers} with it.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.has_wrong_couplings and self.model != PARALLEL:
            raise InputError(f"assumed_strength and correlation do not apply to {FAMILIES[self.model]}.")
        object.__setattr__(self, "in_degree", checked_in_degree(self.in_degree, self.n_spins, self.symmetry))
        if self.in_degree is not None and (self.has_wrong_couplings or self.has_own_networks):
            raise InputError("in_degree applies neither with wrong couplings nor to networks that your function draws.")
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
    def times(self) -> np.ndarray:
        """Of the rows. For parallel dynamics, they are the rows' numbers."""
        return np.arange(self.n_steps + 1) if self.duration is None else np.linspace(0, self.duration, self.n_steps + 1)

    @property
    def readings_in_a_row(self) -> int:
        """For soft spins: the steps between two rows. The step is shortened until they are a whole number."""
        return (
            1
            if self.duration is None or self.step is None
            else math.ceil(self.duration / self.n_steps / self.step - 1e-9)
        )

    @property
    def has_own_networks(self) -> bool:
        """Whether a user's function draws the networks."""
        return False

    @property
    def has_gaps(self) -> bool:
        """Whether some entries of the seen spins are unseen too."""
        return False

    @property
    def has_wrong_couplings(self) -> bool:
        """Whether the spins are inferred with other couplings than the true ones."""
        return self.correlation != 1 or self.assumed_strength not in (None, self.coupling_strength)

    def assumed(self, networks: KineticIsing, samples: range) -> KineticIsing:
        """The networks with which these samples are inferred: rho k / k* times the true couplings, plus noise."""
        if not self.has_wrong_couplings:
            return networks
        n = self.n_spins
        own = self.self_coupling * np.eye(n)
        true = networks.couplings.numpy() - own
        factor = 1.0
        if self.assumed_strength is not None:
            if not self.coupling_strength:
                raise InputError("A network without couplings has none to rescale. Give coupling_strength above 0.")
            factor = self.assumed_strength / self.coupling_strength
        sizes = np.sqrt(n * (true**2).mean((1, 2), keepdims=True)) if self.has_own_networks else self.coupling_strength
        noise = [
            random_couplings(stream(self.seed, "wrong couplings", each), n, 1.0, self.symmetry) for each in samples
        ]
        mixed = self.correlation * true + math.sqrt(1 - self.correlation**2) * sizes * np.array(noise)
        return networks.replace(couplings=torch.from_numpy(factor * mixed + own))

    @property
    def _floats_in_a_sample(self) -> int:
        return self.n_spins * (self.n_spins + self.n_steps * self.readings_in_a_row + 1)

    def batches(self, samples: range, most: int | None = None) -> list[range]:
        """The samples in runs small enough to hold at once."""
        size = max(1, min(_FLOATS_IN_A_BATCH // self._floats_in_a_sample, most or len(samples)))
        return [samples[first : first + size] for first in range(0, len(samples), size)]

    def _graph(self, _sample: int, generator: np.random.Generator, _attempt: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The couplings and the biases of one sample. A further attempt follows one that was unstable."""
        couplings = random_couplings(generator, self.n_spins, self.coupling_strength, self.symmetry, self.in_degree)
        couplings[np.diag_indices(self.n_spins)] += self.self_coupling
        return couplings, np.full(self.n_spins, self.bias)

    def _gaps(self, _sample: int) -> np.ndarray:
        """`(time, seen spin)`: true where an entry is unseen."""
        return np.zeros((self.n_steps + 1, self.n_observed), dtype=bool)

    def blank_sample(self) -> Problem:
        """A problem with a sample's size and pattern of unseen entries, for asking an engine what one costs."""
        network = KineticIsing(np.zeros((self.n_spins, self.n_spins)), n_hidden=self.n_hidden)
        return bind(network, np.where(self._gaps(0), np.nan, 1))

    def draw(self, samples: range) -> tuple[KineticIsing, np.ndarray]:
        """For parallel dynamics: a batch of networks, and their `(sample, time, N)` int8 spins."""
        if self.model != PARALLEL:
            raise InputError(f"This does not apply to a study of {FAMILIES[self.model]}. Use study.sample.")
        n = self.n_spins
        n_rows = self.n_steps + 1
        couplings = np.empty((len(samples), n, n))
        biases = np.empty((len(samples), n))
        uniforms = np.empty((len(samples), n_rows, n))
        for position, sample in enumerate(samples):
            generator = stream(self.seed, "ensemble", sample)
            couplings[position], biases[position] = self._graph(sample, generator)
            generator.random(out=uniforms[position])
        networks = KineticIsing(torch.from_numpy(couplings), biases if biases.any() else None, n_hidden=self.n_hidden)
        total = len(samples) * n_rows
        blank = Trials.blank((len(samples), 1), n_rows, n)
        return networks, fill_forward(bind(networks, blank), uniforms.reshape(total, n)).reshape(uniforms.shape)
