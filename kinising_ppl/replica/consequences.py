"""Two more answers from the paper's equations: the error of filtering, and what seen spins tell of hidden ones."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from kinising_ppl.core.checks import Numbers, real_tensor, whole_number
from kinising_ppl.core.errors import warn
from kinising_ppl.core.results import Result
from kinising_ppl.replica.theory import solve

_FIRST_LENGTH = 8
_LONGEST = 256
_SETTLED = 1e-8


@dataclass(frozen=True, repr=False, eq=False)
class Filtering(Result):
    """The best inference of row t from rows 0 to t. Arrays are shaped as in `Theory`.

    Attributes:
        overlap: the mean of m^2 over hidden spins.
        bayes_error: the probability that the sign of m is wrong.

    Examples:
        >>> round(kp.replica.filtering(0.4, 1.0, n_steps=3).bayes_error[0].item(), 6)  # the first row has no past
        0.5
    """

    n_steps: int | None
    overlap: torch.Tensor
    bayes_error: torch.Tensor

    def _axes_of(self, name: str) -> tuple[str, ...]:
        return () if self.n_steps is None else ("time",)


def filtering(
    observed_fraction: Numbers = 0.4, coupling_strength: Numbers = 1.0, n_steps: int | None = None
) -> Filtering:
    """The limit of `filter_spins` in a large network: on each row, or by default after a long time.

    Row t is the last row of a recording of t steps, so this solves the theory once for each length. The arguments are
    those of `solve`.

    Examples:
        >>> bool(kp.replica.filtering(0.4, 1.0).bayes_error > kp.replica.solve(0.4, 1.0).bayes_error)
        True
    """

    def last_row(length: int) -> torch.Tensor:
        theory = solve(observed_fraction, coupling_strength, length)
        return torch.stack([theory.overlap[..., -1], theory.bayes_error[..., -1]])

    if n_steps is not None:
        rows = torch.stack([last_row(t) for t in range(whole_number("n_steps", n_steps) + 1)], -1)
        return Filtering(n_steps, rows[0], rows[1])
    length = _FIRST_LENGTH
    earlier, latest = last_row(length // 2), last_row(length)
    while (change := (latest - earlier).abs().max().item()) > _SETTLED:
        if length >= _LONGEST:
            warn(f"Filtering still changed by {change:.1g} after {length} steps. Pass n_steps for the time you need.")
            break
        length *= 2
        earlier, latest = latest, last_row(length)
    return Filtering(None, latest[0], latest[1])


def information(
    observed_fraction: Numbers = 0.4, coupling_strength: Numbers = 1.0, n_steps: int | None = None
) -> torch.Tensor:
    """The mutual information of the seen and the hidden spins' paths, in nats, divided by N. By default, for each step.

    The free energy f(lambda) is the entropy of any share lambda of the spins. So this is
    f(lambda) + f(1 - lambda) - f(1). The arguments are those of `solve`.

    Examples:
        >>> round(kp.replica.information(1.0, 1.0).item(), 9)  # nothing is hidden
        0.0
    """
    fraction = real_tensor("observed_fraction", observed_fraction, 0, 1)
    entropies = []
    for share in (fraction, 1 - fraction, torch.ones_like(fraction)):
        theory = solve(share, coupling_strength, n_steps)
        entropy = theory.free_energy_rate if n_steps is None else theory.free_energy
        assert entropy is not None
        entropies.append(entropy)
    return (entropies[0] + entropies[1] - entropies[2]).clamp(min=0)
