"""Hold the exact engine against the Pyro program, which defines the model."""

import itertools
from typing import NamedTuple

import torch

from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.ensembles.study import Study
from kinising_ppl.inference.dispatch import infer
from kinising_ppl.inference.engines import engine_named
from kinising_ppl.inference.marginals import enumerate_marginals
from kinising_ppl.models.glauber.program import glauber_dynamics

TOLERANCE = 1e-8
_N_SAMPLES = 3
_HIDDEN_IN_CONTINUOUS_TIME = 4
_UPDATES_IN_CONTINUOUS_TIME = 200
_MOST_OPERATIONS = 1e11  # a couple of seconds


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


def _check_glauber(study: Study) -> PyroCheck:
    """The program costs 8^H a flip, so it gets a short stretch, in which most hidden spins are shown."""
    network, flips = study.sample(0)
    network = network.replace(n_hidden=min(network.n_hidden, _HIDDEN_IN_CONTINUOUS_TIME))
    flips = flips.take([(0, 0.0, min(flips.duration, _UPDATES_IN_CONTINUOUS_TIME / network.n_spins))])
    by_pyro = enumerate_marginals(glauber_dynamics, network, flips)
    exact = infer(network, flips, times=[0.0], method="exact")
    states = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=network.n_hidden)), dtype=torch.float64)
    gaps = by_pyro.probabilities["hidden_at_start"] @ states - exact.magnetization[0][network.n_observed :]
    assert exact.log_evidence is not None
    return PyroCheck(1, torch.cat([gaps, (by_pyro.log_evidence - exact.log_evidence)[None]]).abs().max().item())


def check_against_pyro(study: Study) -> PyroCheck:
    """Run both on the study's first few samples, or on none if enumeration would take too long."""
    if study.model == "glauber":
        return _check_glauber(study)
    enum = engine_named("enum")
    sample = study.blank_sample()
    n_samples = min(_N_SAMPLES, study.n_samples, int(_MOST_OPERATIONS / enum.operations(sample)))
    if n_samples == 0 or enum.refusal(sample):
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
