"""What a family returns for some samples of a study."""

from typing import NamedTuple

import torch

from kinising_ppl.ensembles.design import Design
from kinising_ppl.models.network import Network


class Batch(NamedTuple):
    """`arrays` are fields of `Study`, with the samples on their first axis."""

    arrays: dict[str, torch.Tensor]
    methods: set[str]
    n_unconverged: int = 0

    @classmethod
    def joined(cls, batches: list["Batch"]) -> "Batch":
        """An array that some batch lacks is left out."""
        names = [name for name in batches[0].arrays if all(name in batch.arrays for batch in batches)]
        return cls(
            {name: torch.cat([batch.arrays[name] for batch in batches]) for name in names},
            set().union(*(batch.methods for batch in batches)),
            sum(batch.n_unconverged for batch in batches),
        )


def on_rows(design: Design, network: Network, truth: torch.Tensor, mean: torch.Tensor) -> dict[str, torch.Tensor]:
    """The arrays of one sample in continuous time, from its `(time, N)` true spins and posterior means."""
    n = design.n_observed
    moves = truth[:, :n].diff(dim=0) @ network.couplings[:n, n:]
    arrays = {
        "magnetization": mean[:, n:],
        "hidden_spins": truth[:, n:],
        "future_check": ((truth - mean)[:-1, n:] * moves).mean(),
    }
    if design.has_own_networks:
        arrays |= {"couplings": network.couplings, "biases": network.biases}
    return {name: array[None].clone() for name, array in arrays.items()}
