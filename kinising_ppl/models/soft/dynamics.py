"""The drift of soft spins and its stability, on which the simulation and the network both build."""

from functools import lru_cache

import numpy as np
import torch

from kinising_ppl.core.errors import TooExtreme
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.continuous import ContinuousNetwork


@lru_cache(maxsize=2)
def _leading_eigenvalue(couplings: bytes, n_spins: int) -> complex:
    """Each verb asks for it. It is kept by the numbers themselves, since a tensor may be changed in place."""
    with single_threaded_blas():
        eigenvalues = np.linalg.eigvals(np.frombuffer(couplings).reshape(n_spins, n_spins))
    return complex(eigenvalues[eigenvalues.real.argmax()])


class SoftDynamics(ContinuousNetwork):
    """The part of `SoftSpins` that says how they move."""

    leak: float
    noise: torch.Tensor
    activation: str
    reading_noise: torch.Tensor | None
    allow_unstable: bool

    def _leading_eigenvalue(self) -> complex:
        return _leading_eigenvalue(to_numpy(self.of(self).couplings).tobytes(), self.n_spins)

    @property
    def is_stable(self) -> bool:
        """Whether the spins stay bounded. With tanh they always do."""
        return self.activation == "tanh" or self._leading_eigenvalue().real < self.leak * (1 - 1e-9)

    def _slowest_decay(self) -> float:
        """The rate at which a linear network forgets. An unstable one is refused."""
        leading = self._leading_eigenvalue()
        if not leading.real < self.leak * (1 - 1e-9):
            in_a_sampler = (
                "Among draws, keep those whose is_stable is true."
                if self.allow_unstable
                else "Inside a sampler, pass allow_unstable=True and use HiddenSoftSpins."
            )
            raise TooExtreme(
                f"This linear network is unstable: its couplings have the eigenvalue "
                f"{leading if leading.imag else leading.real:.4g}, whose real part is not below the leak, "
                f"{self.leak:g}. Use weaker couplings, a larger leak or activation='tanh'. {in_a_sampler}"
            )
        return self.leak - leading.real

    @property
    def drift(self) -> torch.Tensor:
        """J - leak I. A linear network has dx = (drift x + h) dt + noise dW."""
        return self.couplings - self.leak * torch.eye(self.n_spins, dtype=torch.float64)
