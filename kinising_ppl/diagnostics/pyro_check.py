"""Hold the exact engine against the Pyro program, which defines the model."""

from typing import NamedTuple

import torch

from kinising_ppl.core.checks import memory_limit
from kinising_ppl.core.trials import flat_rows
from kinising_ppl.ensembles.study import Study, exact_operations
from kinising_ppl.inference import enum
from kinising_ppl.inference.dispatch import infer

TOLERANCE = 1e-8
_N_SAMPLES = 3
# The check should add a few seconds at most. Pyro takes about two milliseconds a row, and some ten times the exact
# engine's time for each operation.
_MOST_OPERATIONS = 4e8
_MOST_ROWS = 1000


class PyroCheck(NamedTuple):
    """The largest gap in any magnetization or log evidence, over some of a study's samples."""

    n_samples: int
    largest_gap: float | None  # None if the check was skipped

    @property
    def failed(self) -> bool:
        return self.largest_gap is not None and not self.largest_gap <= TOLERANCE

    def __str__(self) -> str:
        if self.largest_gap is None:
            return "skipped, as enumerating a network of this size in Pyro would take too long"
        return (
            f"{'FAILED' if self.failed else 'passed'}: on {self.n_samples} of the networks, Pyro's enumeration and the "
            f"exact engine differ by at most {self.largest_gap:.1e} (limit {TOLERANCE:.0e})"
        )


def check_against_pyro(study: Study) -> PyroCheck:
    """Run both on the study's first few samples, or on none if enumeration is too dear."""
    n_rows = study.n_steps + 1
    n_samples = min(_N_SAMPLES, study.n_samples, int(_MOST_OPERATIONS / exact_operations(study)), _MOST_ROWS // n_rows)
    if n_samples == 0 or enum.bytes_needed(n_rows, study.n_spins, study.n_hidden) > memory_limit():
        return PyroCheck(0, None)
    gaps = []
    for index in range(n_samples):
        network, spins = study.sample(index)
        by_pyro = infer(network, spins, method="enum")
        exact = infer(network, spins, method="exact")
        assert by_pyro.log_evidence is not None and exact.log_evidence is not None
        gaps.append((flat_rows(by_pyro.magnetization) - flat_rows(exact.magnetization)).abs().max())
        gaps.append((by_pyro.log_evidence - exact.log_evidence).abs())
    return PyroCheck(n_samples, torch.stack(gaps).max().item())
