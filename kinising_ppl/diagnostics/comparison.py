"""The replica theory beside a study, with a verdict."""

from __future__ import annotations

from dataclasses import dataclass
from typing import overload

import numpy as np
import pandas as pd
import xarray as xr

from kinising_ppl.core.arviz_versions import ArviZData, to_arviz
from kinising_ppl.core.checks import listing, real_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL
from kinising_ppl.core.results import Result
from kinising_ppl.diagnostics import findings
from kinising_ppl.diagnostics.findings import Finding
from kinising_ppl.diagnostics.finite_size import Gap, extrapolate, operations_for_a_sample
from kinising_ppl.diagnostics.learning_curve import LearningComparison, LearningStudy, compare_learning
from kinising_ppl.ensembles.study import Study, check_study, run_samples
from kinising_ppl.ensembles.theories import (
    AnyTheory,
    checked_theory,
    covering_theory,
    error_on_each_row,
    on_each_row,
    why_uncovered,
    why_unsure,
)
from kinising_ppl.inference.engines import ENGINES, engine_named, exact_is_cheap
from kinising_ppl.replica.mismatched.theory import MismatchedTheory
from kinising_ppl.replica.soft import SoftTheory
from kinising_ppl.replica.sparse import SparseTheory
from kinising_ppl.replica.theory import check_row
from kinising_ppl.replica.two_time.result import TwoTimeTheory
from kinising_ppl.replica.two_time.solver import doubts_about

CHECKS = ("self_consistency", "future_check", "calibration")
_PREDICTED_BY = {"overlap": "overlap", "error_counted": "bayes_error", "error_expected": "bayes_error"}
_WITH_WRONG_COUPLINGS = {"overlap": "overlap", "agreement": "agreement", "error_counted": "bayes_error"}
_CHEAP = 1e11  # operations for a sample
_SHARED_WITHIN = 0.25  # of a gap from the theory: exact inference shares the gap if it lies this near the estimate


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """The outcome of `compare`.

    Attributes:
        study: the simulation.
        theory: the one given, or else the one that covers the study, on its rows; or None.
        t: the row that is compared.
        level: the chance that correct inference is called miscalibrated, and that a gap is found where there is none.
        covered: whether there is a theory.
        verdict: `"agrees"`; `"miscalibrated"`, if a check that holds at every N fails; `"finite size"`, if exact
            inference has the gap from the theory, and less than half of it is left when it is extrapolated in 1/N
            from a second size; `"differs"`, for any other gap; `"calibrated"`, if there is no theory, and the
            checks pass; or `"undecided"`, for a gap from a theory that is unstable or did not converge.
        explanation: the verdict's grounds, in a sentence.
        findings: the rows of `summary`.

    Examples:
        >>> comparison = kp.compare(kp.simulate_ensemble(n_samples=100, seed=0))
        >>> comparison.summary().loc["overlap", "theory"].round(3).item()
        0.55
    """

    study: Study
    theory: AnyTheory | None
    t: int
    level: float
    covered: bool
    verdict: str
    explanation: str
    findings: dict[str, list[float]]

    def summary(self) -> pd.DataFrame:
        """A table of theory, estimate, Monte Carlo standard error, interval at 1 - `level`, z and p-value.

        Against the theory: `overlap`, `error_counted` (wrong signs), `error_expected` (from m), `free_energy` (if the
        method gives an evidence) and `distance` (Kolmogorov's, for the law of m). At every N, and over all rows:
        `self_consistency` (the mean of x m - m^2), `future_check` (see `Study`) and `calibration` (the worst of ten
        bins). `passed` shares the level equally within each of the two groups.

        With wrong couplings, `agreement` takes the place of `error_expected`, and the last three are left out.

        The error includes the theory's own. For soft spins, the theory's values include the bias of the step.
        """
        table = pd.DataFrame.from_dict(self.findings, orient="index", columns=list(Finding._fields))
        failed = _failures({name: Finding(*row) for name, row in self.findings.items()}, self.level)
        return table.assign(passed=~table.index.isin(failed[0] + failed[1]))

    def to_arviz(self) -> ArviZData:
        """The networks as independent draws, in the container that the installed ArviZ takes.

        The groups are `posterior` (each network's quantities on row `t`), `predictions` (the same on every row) and
        `constant_data` (the theory). The networks are dealt into four chains if their number allows.
        """
        n = self.study.n_samples
        time = np.arange(self.study.n_steps + 1)
        n_chains = next(count for count in (4, 3, 2, 1) if count == 1 or (n % count == 0 and n >= 4 * count))
        draws = {"chain": np.arange(n_chains), "draw": np.arange(n // n_chains)}
        variables = {
            name: (("chain", "draw", "time")[: values.ndim + 1], values.reshape(n_chains, -1, *values.shape[1:]))
            for name, values in self.study.by_network().items()
        }
        by_row = xr.Dataset(variables, {**draws, "time": time})
        curves = {name: ("time", on_each_row(self.theory, name, len(time))) for name in ("overlap", "bayes_error")}
        theory = xr.Dataset(curves, {"time": time})
        if self.theory is not None and self.theory.free_energy is not None:
            theory["free_energy"] = float(self.theory.free_energy.detach())
        groups = {"posterior": by_row.isel(time=self.t, drop=True), "predictions": by_row, "constant_data": theory}
        return to_arviz(groups, {"verdict": self.verdict, "t": self.t, "seed": str(self.study.seed)})

    def __repr__(self) -> str:
        return f"Comparison(verdict={self.verdict!r}, t={self.t}, explanation={self.explanation!r})"


def bias_of_the_step(study: Study) -> np.ndarray:
    """For soft spins: by how much each row's variance exceeds that of watching without pause and for ever."""
    if study.variance is None or study.limiting_variance is None:
        return np.zeros(study.n_steps + 1)
    return (study.variance.mean((0, 2)) - study.limiting_variance.mean()).numpy()


def _against_theory(study: Study, theory: AnyTheory, t: int, level: float) -> dict[str, Finding]:
    by_network = study.by_network()
    n_rows = study.n_steps + 1
    bias = bias_of_the_step(study)[t]
    found = {}
    for name, predicted in (_WITH_WRONG_COUPLINGS if study.has_wrong_couplings else _PREDICTED_BY).items():
        if name == "agreement" and not isinstance(theory, MismatchedTheory):
            predicted = "overlap"
        expected = on_each_row(theory, predicted, n_rows)[t] + (-bias if name == "overlap" else bias)
        own_error = error_on_each_row(theory, predicted, n_rows)[t]
        if name == "error_counted" and study.variance is None and not by_network[name][:, t].std():
            # No spread was seen, as when no sign is wrong, so that of independent spins stands in.
            own_error = np.hypot(own_error, np.sqrt(expected * (1 - expected) / study.magnetization[:, t].numel()))
        found[name] = findings.mean_test(expected, by_network[name][:, t], level, own_error)
    if "free_energy" in by_network and theory.free_energy is not None:
        found["free_energy"] = findings.mean_test(theory.free_energy.item(), by_network["free_energy"], level)
    if not isinstance(theory, SoftTheory):
        found["distance"] = findings.distance(study, theory, t, level)
    return found


def _failures(found: dict[str, Finding], level: float) -> tuple[list[str], list[str]]:
    """The failed checks, and the gaps from the theory."""
    checks = [name for name in found if name in CHECKS]
    gaps = [name for name in found if name not in CHECKS]
    checks, gaps = ([name for name in group if found[name].p_value < level / len(group)] for group in (checks, gaps))
    return checks, gaps


def _is_shared(own: Finding, exact: Finding) -> bool:
    """Whether exact inference has the gap that another method shows."""
    return abs(own.estimate - exact.estimate) <= max(own.mcse, _SHARED_WITHIN * abs(own.estimate - own.theory))


def _judge_size(exact: Study, theory: AnyTheory, t: int, found: dict[str, Finding]) -> tuple[str, str]:
    """The verdict on gaps that exact inference has."""
    gaps = {}
    for name, finding in found.items():
        own_error = error_on_each_row(theory, _PREDICTED_BY.get(name, "overlap"), exact.n_steps + 1)[t]
        gaps[name] = Gap(finding.theory, finding.estimate, own_error)
    if "distance" in gaps and not isinstance(theory, SoftTheory):
        difference = findings.ecdf_difference(exact, theory, t).difference
        worst = np.argmax(np.abs(difference))
        expected = findings.theory_cdf(theory, t)[worst]
        own_error = np.sqrt(expected * (1 - expected) / getattr(theory, "n_effective", np.inf))
        gaps["distance"] = Gap(expected, expected + difference[worst], own_error, findings.ECDF_GRID[worst])
    weakest = extrapolate(exact, gaps, t)
    if weakest is None:
        return "differs", "No second size has this lambda and can be run, so the gap is not shown to vanish with N."
    by = {"exact": "exact inference", "cavity": "the cavity method", "belief": "belief propagation"}[weakest.method]
    grounds = (
        f"Extrapolated in 1/N with {by} at N = {weakest.n_spins}, that in {weakest.quantity} goes from "
        f"{weakest.gap:.4f} to {weakest.left:.4f} ± {weakest.error:.4f}"
    )
    if weakest.vanishes:
        return "finite size", f"{grounds}. Each gap mostly vanishes, so it comes from N = {exact.n_spins} being finite."
    if weakest.is_clear:
        return "differs", f"{grounds}, so a larger network does not close it."
    return "differs", f"{grounds}, which does not show that it vanishes."


def _judge(study: Study, theory: AnyTheory | None, t: int, level: float, found: dict[str, Finding]) -> tuple[str, str]:
    failed, gaps = _failures(found, level)
    if failed:
        return "miscalibrated", f"These hold for the true posterior at every N, and fail here: {listing(failed)}."
    if theory is None and study.has_wrong_couplings:
        return "undecided", "There is nothing to test against."
    if theory is None:
        return "calibrated", "The checks that hold for the true posterior at every N all pass."
    if not gaps:
        return "agrees", "No gap from the theory is larger than chance explains."
    opening = f"There is a gap from the theory in {listing(gaps)}"
    if reason := why_unsure(theory):
        return "undecided", f"{opening}, but {reason}."
    exact = study
    if not (study.method in ENGINES and engine_named(study.method).is_exact):
        is_parallel = study.model == PARALLEL
        if not (exact_is_cheap(study.blank_sample()) if is_parallel else operations_for_a_sample(study) < _CHEAP):
            return "differs", f"{opening}, and {study.n_hidden} hidden spins are too many for an exact reference."
        study.sample(0)  # refuses a seed that no longer gives these samples
        exact = run_samples(study, range(study.n_samples), "exact", {})
        reference = _against_theory(exact, theory, t, level)
        if own := [name for name in gaps if not _is_shared(found[name], reference[name])]:
            return "differs", f"{opening}. Exact inference on the same samples does not share that in {listing(own)}."
        opening += ", and exact inference on the same samples has it too"
    verdict, grounds = _judge_size(exact, theory, t, {name: found[name] for name in gaps})
    return verdict, f"{opening}. {grounds}"


def _remarks(study: Study, theory: AnyTheory | None, t: int) -> list[str]:
    """What else a reader of the verdict should know."""
    remarks = []
    if theory is None:
        remarks.append(f"No theory covers this study, since {why_uncovered(study)}.")
    if study.has_wrong_couplings:
        remarks.append("With wrong couplings m is no true posterior mean, so the checks of one are left out.")
    if isinstance(theory, MismatchedTheory) and not theory.stable:
        remarks.append(f"A small difference grows by the factor {theory.growth:.2f}, so the theory is not exact.")
    if isinstance(theory, TwoTimeTheory):
        remarks.append(
            f"The two-time theory has an error of {theory.overlap_error[t]:.4f} in Q, which the tests count."
        )
        remarks += doubts_about(theory)
    if isinstance(theory, SparseTheory):
        remarks.append(
            f"The sparse theory holds far from both ends of a record. Its error of {theory.overlap_error:.4f} in Q is "
            f"counted, and so is the share {theory.atom:.3f} of spins with m = 0."
        )
    if isinstance(theory, SoftTheory):
        bias = bias_of_the_step(study)[t]
        remarks.append(f"The finite step and duration add {bias:.1e} to the theory's error, which the tests count.")
    if study.n_unstable is not None:
        remarks.append(f"Of the networks, {study.share_unstable:.1%} were unstable and were drawn again.")
    if not study.converged:
        remarks.append(f"The method did not converge on {study.n_unconverged} networks.")
    return remarks


@overload
def compare(
    study: Study, t: int | None = None, *, level: float = 0.01, theory: AnyTheory | None = None
) -> Comparison: ...
@overload
def compare(study: LearningStudy, *, level: float = 0.01) -> LearningComparison: ...
def compare(
    study: Study | LearningStudy, t: int | None = None, *, level: float = 0.01, theory: AnyTheory | None = None
) -> Comparison | LearningComparison:
    """Test a study against the theory that covers it, and against what holds for the true posterior at every N.

    Standard errors are taken across networks. If an approximate method shows a gap, this runs exact inference on the
    same samples where that is affordable. If exact inference has the gap, this runs the ensemble at a second size to
    see whether it vanishes with N. That usually takes seconds, and about a minute at most.

    Args:
        study: from `simulate_ensemble`; or from `simulate_learning`, to test the learning curve.
        t: the row to compare; mid-time by default.
        level: of the tests, from 0.001 to 0.5.
        theory: one to test in place of the one that covers the study: at one point, stationary or with the study's
            length. `dataclasses.replace` puts your own numbers into a `Theory`.

    Examples:
        >>> def overconfident(network, observed):
        ...     return kp.infer(network, observed).prediction
        >>> kp.compare(kp.simulate_ensemble(12, 3, n_samples=50, method=overconfident, seed=0)).verdict
        'miscalibrated'
    """
    level = real_number("level", level, 0.001, 0.5)
    if isinstance(study, LearningStudy):
        if t is not None or theory is not None:
            raise InputError("A study of learning has no rows and one theory, so leave out t and theory.")
        return compare_learning(study, level)
    t = check_study(study).n_steps // 2 if t is None else check_row(t, check_study(study).n_steps)
    theory = covering_theory(study, study.n_samples) if theory is None else checked_theory(theory, study)
    found = {} if theory is None else _against_theory(study, theory, t, level)
    if not study.has_wrong_couplings:
        found["self_consistency"] = findings.self_consistency(study, level)
        found["future_check"] = findings.mean_test(0.0, study.future_check.numpy(), level)
        found["calibration"] = findings.calibration(study, level)
    verdict, explanation = _judge(study, theory, t, level, found)
    rows = {name: list(row) for name, row in found.items()}
    return Comparison(
        study=study,
        theory=theory,
        t=t,
        level=level,
        covered=theory is not None,
        verdict=verdict,
        explanation=" ".join([explanation, *_remarks(study, theory, t)]),
        findings=rows,
    )
