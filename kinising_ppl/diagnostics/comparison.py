"""The replica theory beside a study, with a verdict."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kinising_ppl.core.arviz_versions import to_arviz
from kinising_ppl.core.checks import listing, real_number
from kinising_ppl.core.results import Result
from kinising_ppl.diagnostics import findings
from kinising_ppl.diagnostics.findings import Finding
from kinising_ppl.ensembles.study import Study, check_study, has_cheap_exact, run_samples
from kinising_ppl.replica.theory import Theory, check_row, solve

CHECKS = ("self_consistency", "future_check", "calibration")
_SHARED_WITHIN = 0.25  # of a gap from the theory: exact inference shares the gap if it lies this near the estimate


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """The outcome of `compare`.

    Attributes:
        study: the simulation.
        theory: the solution on each row, at the study's lambda, k and T.
        t: the row that is compared.
        level: the chance that correct inference is called miscalibrated, and that a gap is found where there is none.
        covered: whether the theory applies. It does not if the couplings are correlated.
        verdict: `"agrees"`; `"miscalibrated"`, if a check that holds at every N fails; `"finite size"`, if exact
            inference on the same samples has the same gap from the theory; or `"differs"`, for any other gap.
        explanation: the verdict's grounds, in a sentence.
        findings: the rows of `summary`.

    Examples:
        >>> comparison = kp.compare(kp.simulate_ensemble(n_samples=100, seed=0))
        >>> comparison.summary().loc["overlap", "theory"].round(3).item()
        0.55
    """

    study: Study
    theory: Theory
    t: int
    level: float
    covered: bool
    verdict: str
    explanation: str
    findings: dict[str, Any]

    def summary(self) -> pd.DataFrame:
        """A table of theory, estimate, Monte Carlo standard error, interval at 1 - `level`, z and p-value.

        Against the theory: `overlap`, `error_counted` (wrong signs), `error_expected` (from m), `free_energy` (if the
        method gives an evidence) and `distance` (Kolmogorov's, for the law of m). At every N, and over all rows:
        `self_consistency` (the mean of x m - m^2), `future_check` (see `Study`) and `calibration` (the worst of ten
        bins). `passed` shares the level equally within each of the two groups.
        """
        table = pd.DataFrame.from_dict(self.findings, orient="index", columns=list(Finding._fields))
        failed = _failures({name: Finding(*row) for name, row in self.findings.items()}, self.level)
        return table.assign(passed=~table.index.isin(failed[0] + failed[1]))

    def to_arviz(self) -> Any:
        """The networks as independent draws, in the container that the installed ArviZ takes.

        The groups are `posterior` (each network's quantities on row `t`), `predictions` (the same on every row) and
        `constant_data` (the theory). The networks are dealt into four chains if their number allows.
        """
        n, time = self.study.n_samples, np.arange(self.study.n_steps + 1)
        n_chains = next(count for count in (4, 3, 2, 1) if count == 1 or (n % count == 0 and n >= 4 * count))
        draws = {"chain": np.arange(n_chains), "draw": np.arange(n // n_chains)}
        variables = {
            name: (("chain", "draw", "time")[: values.ndim + 1], values.reshape(n_chains, -1, *values.shape[1:]))
            for name, values in self.study.by_network().items()
        }
        by_row = xr.Dataset(variables, {**draws, "time": time})
        curves = {name: ("time", getattr(self.theory, name).numpy()) for name in ("overlap", "bayes_error")}
        theory = xr.Dataset({**curves, "free_energy": np.asarray(self.theory.free_energy)}, {"time": time})
        groups = {"posterior": by_row.isel(time=self.t, drop=True), "predictions": by_row, "constant_data": theory}
        return to_arviz(groups, {"verdict": self.verdict, "t": self.t, "seed": str(self.study.seed)})

    def __repr__(self) -> str:
        return f"Comparison(verdict={self.verdict!r}, t={self.t}, explanation={self.explanation!r})"


def _against_theory(study: Study, theory: Theory, t: int, level: float) -> dict[str, Finding]:
    expected: dict[str, Any] = {"overlap": theory.overlap[t], "free_energy": theory.free_energy}
    found = {
        name: findings.mean_test(float(expected.get(name, theory.bayes_error[t])), v[:, t] if v.ndim == 2 else v, level)
        for name, v in study.by_network().items()
    }
    return {**found, "distance": findings.distance(study, theory, t, level)}


def _failures(found: dict[str, Finding], level: float) -> tuple[list[str], list[str]]:
    """The failed checks, and the gaps from the theory."""
    gaps = [name for name in found if name not in CHECKS]
    checks, gaps = ([name for name in group if found[name].p_value < level / len(group)] for group in (CHECKS, gaps))
    return checks, gaps


def _judge(study: Study, theory: Theory, t: int, level: float, found: dict[str, Finding]) -> tuple[str, str]:
    failed, gaps = _failures(found, level)
    if failed:
        return "miscalibrated", f"These hold for the true posterior at every N, and fail here: {listing(failed)}."
    if not gaps:
        return "agrees", "No gap from the theory is larger than chance explains."
    gap = f"There is a gap from the theory in {listing(gaps)}"
    if study.symmetry:
        return "differs", f"{gap}."
    if study.method in ("exact", "enum"):
        return "finite size", f"{gap}. Inference is exact, so the gap comes from N = {study.n_spins} being finite."
    if not has_cheap_exact(study):
        return "differs", f"{gap}, and {study.n_hidden} hidden spins are too many for an exact reference."
    study.redraw(range(1))
    exact = _against_theory(run_samples(study, range(study.n_samples), "exact", {}), theory, t, level)
    own = [
        name
        for name, (expected, estimate, error, *_) in ((name, found[name]) for name in gaps)
        if abs(estimate - exact[name].estimate) > max(error, _SHARED_WITHIN * abs(estimate - expected))
    ]
    if own:
        return "differs", f"{gap}. Exact inference on the same samples does not share that in {listing(own)}."
    return "finite size", f"{gap}, and exact inference on the same samples has it too."


def compare(study: Study, t: int | None = None, *, level: float = 0.01) -> Comparison:
    """Test a study against the replica theory, and against what holds for the true posterior at every N.

    Standard errors are taken across networks. If an approximate method shows a gap, this runs exact inference on the
    same samples where that is affordable.

    Args:
        study: from `simulate_ensemble`.
        t: the row to compare; mid-time by default.
        level: of the tests, from 0.001 to 0.5.

    Examples:
        >>> def overconfident(network, observed):
        ...     return kp.infer(network, observed).prediction
        >>> kp.compare(kp.simulate_ensemble(12, 3, n_samples=50, method=overconfident, seed=0)).verdict
        'miscalibrated'
    """
    level = real_number("level", level, 0.001, 0.5)
    t = check_study(study).n_steps // 2 if t is None else check_row(t, check_study(study).n_steps)
    theory = solve(study.observed_fraction, study.coupling_strength, study.n_steps)
    found = {
        **_against_theory(study, theory, t, level),
        "self_consistency": findings.self_consistency(study, level),
        "future_check": findings.mean_test(0.0, study.future_check.numpy(), level),
        "calibration": findings.calibration(study, level),
    }
    verdict, explanation = _judge(study, theory, t, level, found)
    if study.symmetry:
        explanation += (
            f" The theory does not cover this study: it assumes independent couplings, not symmetry {study.symmetry:g}."
        )
    if not study.converged:
        explanation += f" The method did not converge on {study.n_unconverged} networks."
    rows = {name: list(row) for name, row in found.items()}
    return Comparison(study, theory, t, level, not study.symmetry, verdict, explanation, rows)
