"""An ensemble of learned networks, beside the theory of learning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.checks import Numbers, listing, positive_number, real_tensor, whole_number
from kinising_ppl.core.data.trials import as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.diagnostics.findings import Finding, mean_test
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.stages import Settings, learn
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.replica.learning import LearningTheory, solve_learning

_FEWEST_SPINS = 8


@dataclass(frozen=True, repr=False, eq=False)
class LearningStudy(Result):
    """The outcome of `simulate_learning`, whose settings it keeps as attributes.

    Attributes:
        errors: `(sample, length)`, the squared error of the learned couplings over k^2 N.

    Examples:
        >>> kp.simulate_learning(10, 1.0, [5, 20], n_samples=3, seed=0).errors.shape
        torch.Size([3, 2])
    """

    n_spins: int
    coupling_strength: float
    steps_per_spin: torch.Tensor
    penalty: float
    errors: torch.Tensor
    seed: int

    _axes: ClassVar = {"steps_per_spin": ("length",), "errors": ("sample", "length")}


def simulate_learning(
    n_spins: int = 80,
    coupling_strength: float = 1.0,
    steps_per_spin: Numbers = (1, 3, 10, 30),
    n_samples: int = 10,
    *,
    penalty: float | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> LearningStudy:
    """Draw random networks, and learn each from records of several lengths, with every spin seen. `compare` takes it.

    Args:
        n_spins: N.
        coupling_strength: k, as in `KineticIsing.random`.
        steps_per_spin: the lengths over N.
        n_samples: networks. Each costs a fit for each length.
        penalty: that of `fit` over N, as in `replica.solve_learning`. By default it is the true prior's, 1 / k^2.
        seed: fresh by default.
        progress: show a bar on a terminal or in a notebook.

    Examples:
        >>> kp.compare(kp.simulate_learning(40, 1.0, [10], n_samples=4, seed=0)).summary().theory.round(2).tolist()
        [0.17]
    """
    n = whole_number("n_spins", n_spins, _FEWEST_SPINS)
    strength, seed = positive_number("coupling_strength", coupling_strength), resolve_seed(seed)
    penalty = strength**-2 if penalty is None else positive_number("penalty", penalty)
    lengths = (n * real_tensor("steps_per_spin", steps_per_spin, 0).detach().ravel()).round().long().unique()
    if not len(lengths) or lengths[0] < 2:
        raise InputError("steps_per_spin must give each record two steps or more.")
    errors = torch.empty(whole_number("n_samples", n_samples, 2), len(lengths), dtype=torch.float64)
    for sample in progress_bar(range(n_samples), "Networks", progress):
        network = KineticIsing.random(n, strength, seed=child_seed(seed, "learned network", sample))
        spins = network.simulate(int(lengths[-1]), seed=network.seed)
        for position, length in enumerate(lengths):
            likelihood = likelihood_of(as_trials(spins[: length + 1]), 0, Specification())
            learned = likelihood.network(learn(likelihood, Penalty(n * penalty), Settings(), seed).point)
            errors[sample, position] = (learned.couplings - network.couplings).square().sum() / (n * strength**2)
    return LearningStudy(n, strength, lengths.double() / n, penalty, errors, seed)


@dataclass(frozen=True, repr=False, eq=False)
class LearningComparison(Result):
    """The outcome of `compare` for a `LearningStudy`. Its attributes mean what those of a `Comparison` do.

    Examples:
        >>> list(kp.compare(kp.simulate_learning(40, 1.0, [10], n_samples=4, seed=0)).summary())[:3]
        ['theory', 'estimate', 'mcse']
    """

    study: LearningStudy
    theory: LearningTheory
    level: float
    verdict: str
    explanation: str

    def summary(self) -> pd.DataFrame:
        """For each length: theory, estimate, Monte Carlo standard error, interval, z and p-value."""
        return _table(self.study.errors.numpy(), self.study, self.theory, self.level)

    def __repr__(self) -> str:
        return f"LearningComparison(verdict={self.verdict!r}, explanation={self.explanation!r})"


def _table(errors: np.ndarray, study: LearningStudy, theory: LearningTheory, level: float) -> pd.DataFrame:
    rows = [mean_test(expected, each, level) for expected, each in zip(theory.error.tolist(), errors.T, strict=True)]
    table = pd.DataFrame(rows, pd.Index(study.steps_per_spin.numpy(), name="steps_per_spin"), list(Finding._fields))
    return table.assign(passed=table.p_value >= level / len(table))


def compare_learning(study: LearningStudy, level: float) -> LearningComparison:
    """A gap is put down to the finite size if it is gone once it is extrapolated in 1/N from half the size."""
    theory = solve_learning(study.steps_per_spin, study.coupling_strength, study.penalty)
    errors = study.errors.numpy()
    table = _table(errors, study, theory, level)
    if table.passed.all():
        return LearningComparison(
            study, theory, level, "agrees", "No gap from the theory is larger than chance explains."
        )
    opening = (
        f"There is a gap from the theory at {listing(f'{each:g}' for each in table.index[~table.passed])} steps a spin"
    )
    half = study.n_spins // 2
    if half < _FEWEST_SPINS or study.steps_per_spin[0] * half < 2:
        return LearningComparison(study, theory, level, "differs", f"{opening}, and N is too small to extrapolate.")
    settings = study.coupling_strength, study.steps_per_spin, len(errors)
    smaller = simulate_learning(half, *settings, penalty=study.penalty, seed=child_seed(study.seed, "half")).errors
    if smaller.shape != errors.shape:
        return LearningComparison(study, theory, level, "differs", f"{opening}, and N is too small to extrapolate.")
    in_the_limit = (study.n_spins * errors - half * smaller.numpy()) / (study.n_spins - half)
    limit = _table(in_the_limit, study, theory, level)
    is_left = (limit.estimate - limit.theory).abs() > (table.estimate - table.theory).abs()
    if limit.passed.all() and not is_left[~table.passed].any():
        grounds = f"Extrapolated in 1/N from N = {half}, it shrinks to what chance explains."
        return LearningComparison(study, theory, level, "finite size", f"{opening}. {grounds}")
    grounds = f"Extrapolation in 1/N from N = {half} does not show that it vanishes."
    return LearningComparison(study, theory, level, "differs", f"{opening}. {grounds}")
