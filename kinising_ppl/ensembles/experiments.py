"""The paper's simulations, and those that go beyond it. Each returns the numbers behind one figure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kinising_ppl.core.seeds import child_seed
from kinising_ppl.core.statistics import mean_and_error
from kinising_ppl.ensembles.correlations import two_time_correlations
from kinising_ppl.ensembles.study import Study, simulate_ensemble
from kinising_ppl.ensembles.sweeps import sweep
from kinising_ppl.ensembles.theories import covering_theory, on_each_row
from kinising_ppl.replica.phases import critical_strength, phase_diagram
from kinising_ppl.replica.theory import solve
from kinising_ppl.replica.two_time.result import TwoTimeTheory

N_STEPS = 20
MIDDLE = N_STEPS // 2


@dataclass(frozen=True)
class Budget:
    """How an experiment is run. A quick run has a fiftieth of the samples, and coarse grids."""

    seed: int
    quick: bool
    progress: bool

    def samples(self, full: int) -> int:
        return max(full // 50, 100) if self.quick else full

    def study(
        self, label: str, n_samples: int, n_observed: int, n_hidden: int, strength: float, symmetry: float = 0
    ) -> Study:
        seed = child_seed(self.seed, label)
        size = self.samples(n_samples)
        return simulate_ensemble(
            n_observed, n_hidden, strength, N_STEPS, size, symmetry=symmetry, seed=seed, progress=self.progress
        )

    def table(self, label: str, n_samples: int, grid: dict[str, list[float]], **fixed: int) -> pd.DataFrame:
        """A sweep whose points are independent of one another."""
        points = pd.MultiIndex.from_product(list(grid.values()), names=list(grid)).to_frame().to_dict("records")
        rows = [
            sweep(
                {name: [value] for name, value in point.items()},
                n_samples=self.samples(n_samples),
                chunk_size=n_samples,
                seed=child_seed(self.seed, f"{label} {fixed}", index),
                **fixed,  # type: ignore[arg-type]
            ).to_dataframe()
            for index, point in enumerate(points)
        ]
        return pd.concat(rows).reset_index().assign(**fixed).drop(columns="n_unconverged")


def overlap_over_time(budget: Budget) -> pd.DataFrame:
    """Figure 1. Ten hidden spins at lambda = 0.4 is no whole number of seen ones, so this takes seven."""
    study = budget.study("figure 1", 10_000, 7, 10, 1.0)
    mean, error = mean_and_error(study.by_network()["overlap"])
    theory = solve(study.observed_fraction, 1.0, N_STEPS)
    stationary = solve(study.observed_fraction, 1.0)
    columns = {"overlap": mean, "overlap_mcse": error, "overlap_theory": theory.overlap.numpy()}
    return pd.DataFrame({"t": range(N_STEPS + 1), **columns, "overlap_stationary": stationary.overlap.item()})


def error_over_fraction(budget: Budget) -> pd.DataFrame:
    """Figure 2: the error at mid-time with 8 hidden spins, and on the rows without samples, the theory alone."""
    table = budget.table(
        "figure 2", 2500, {"coupling_strength": [1, 2], "n_observed": [1, 2, 4, 6, 8, 12, 19, 32, 72]}, n_hidden=8
    )
    strength, fraction = (axis.ravel() for axis in np.meshgrid([1.0, 2.0], np.linspace(0, 1, 81) ** 2, indexing="ij"))
    curve = {
        "coupling_strength": strength,
        "observed_fraction": fraction,
        "error_theory": solve(fraction, strength).bayes_error,
    }
    return pd.concat([table, pd.DataFrame(curve)], ignore_index=True)


def magnetization_histogram(study: Study, t: int, n_bins: int, reach: float = 1.0) -> pd.DataFrame:
    """The density of m on row t in equal bins from -`reach` to `reach`, with its error across networks."""
    edges = np.linspace(-reach, reach, n_bins + 1)
    m = study.magnetization[:, t].numpy()
    bins = np.clip(np.searchsorted(edges, m) - 1, 0, n_bins - 1)
    counts = np.zeros((study.n_samples, n_bins), dtype=np.float32)
    np.add.at(counts, (np.arange(study.n_samples)[:, None], bins), np.abs(m) <= reach + 1e-9)
    mean, error = mean_and_error(counts.astype(np.float64) * (n_bins / (2 * reach) / study.n_hidden))
    return pd.DataFrame({"m": (edges[1:] + edges[:-1]) / 2, "density": mean, "density_mcse": error})


def _beside_the_theory(study: Study, n_bins: int) -> pd.DataFrame:
    """The histogram at mid-time, and the theory's mean density in each bin."""
    theory = solve(study.observed_fraction, study.coupling_strength, study.n_steps)
    density = theory.cdf(np.linspace(-1, 1, n_bins + 1), t=MIDDLE).diff().numpy() * n_bins / 2
    return magnetization_histogram(study, MIDDLE, n_bins).assign(density_theory=density)


def magnetization_densities(budget: Budget) -> pd.DataFrame:
    """Figure 3: p(m) at mid-time for lambda = 0.8."""
    studies = (budget.study(f"figure 3 {k}", 80_000, 32, 8, k) for k in (0.2, 0.6, 2.0))
    tables = [_beside_the_theory(study, 51).assign(coupling_strength=study.coupling_strength) for study in studies]
    return pd.concat(tables, ignore_index=True)


def free_energies(budget: Budget) -> pd.DataFrame:
    """The free energy at N = 40, lambda = 0.8."""
    return budget.table(
        "free energy", 2500, {"coupling_strength": [0.25, 0.5, 1.0, 1.5, 2.0, 3.0]}, n_observed=32, n_hidden=8
    )


def two_times(budget: Budget) -> pd.DataFrame:
    """S, C and Q between mid-time and each other row, for independent and for symmetric couplings."""
    studies = (budget.study(f"two times {symmetry}", 2500, 32, 8, 1.0, symmetry) for symmetry in (0.0, 1.0))
    tables = []
    for study in studies:
        table = two_time_correlations(study).sel(time=MIDDLE).to_dataframe()
        theory = covering_theory(study, study.n_samples)
        if isinstance(theory, TwoTimeTheory):
            correlation, overlap = theory.correlation[MIDDLE].numpy(), theory.two_time_overlap[MIDDLE].numpy()
        else:
            correlation = np.eye(N_STEPS + 1)[MIDDLE]
            overlap = correlation * on_each_row(theory, "overlap", N_STEPS + 1)
        tables.append(table.assign(symmetry=study.symmetry, correlation_theory=correlation, overlap_theory=overlap))
    return pd.concat(tables).reset_index()


def bimodality(budget: Budget) -> pd.DataFrame:
    """The line k_c(lambda)."""
    fraction = np.linspace(0.1, 1, 10 if budget.quick else 46)
    return pd.DataFrame({"observed_fraction": fraction, "critical_strength": critical_strength(fraction).numpy()})


def symmetries(budget: Budget) -> pd.DataFrame:
    """Correlated couplings, beside the two-time theory and the paper's."""
    grid = {"symmetry": np.linspace(-1, 1, 9).tolist()}
    table = budget.table("symmetry", 2500, grid, n_observed=32, n_hidden=8)
    return table.fillna({"overlap_theory_mcse": 0.0, "error_theory_mcse": 0.0})


def phases(budget: Budget) -> pd.DataFrame:
    """The stationary theory over lambda and k."""
    n = 30 if budget.quick else 100
    return phase_diagram(np.geomspace(0.02, 1, n), np.geomspace(0.3, 30, n)).to_dataframe().reset_index()


def finite_sizes(budget: Budget) -> pd.DataFrame:
    """The gap from the theory at lambda = 0.5 as N grows."""
    sizes = {2: 40_000, 3: 40_000, 4: 40_000, 6: 20_000, 8: 10_000} | ({} if budget.quick else {10: 5000})
    grid: dict[str, list[float]] = {"coupling_strength": [1, 2]}
    tables = [
        budget.table("size", n_samples, grid, n_observed=half, n_hidden=half) for half, n_samples in sizes.items()
    ]
    return pd.concat(tables, ignore_index=True)


EXPERIMENTS: dict[str, Callable[[Budget], pd.DataFrame]] = {
    "figure_1": overlap_over_time,
    "figure_2": error_over_fraction,
    "figure_3": magnetization_densities,
    "free_energy": free_energies,
    "two_times": two_times,
    "bimodality": bimodality,
    "symmetry": symmetries,
    "phase_diagram": phases,
    "finite_size": finite_sizes,
}
