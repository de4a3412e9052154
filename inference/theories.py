"""The theories of learning and of sparse networks beside simulations. Writes docs/{learning-curves,sparse}.md."""

import warnings
from collections.abc import Iterator

import numpy as np
from measure import duration, publish, run, timed

import kinising_ppl as kp


def learning() -> None:
    rows = []
    for strength in (0.5, 1.0, 2.0):
        comparison = kp.compare(kp.simulate_learning(160, strength, n_samples=6, seed=0))
        table = comparison.summary()
        ratios = [f"{row.estimate / row.theory:.3f} ± {row.mcse / row.theory:.3f}" for row in table.itertuples()]
        rows.append([f"{strength:g}", *ratios, comparison.verdict])
    publish("learning curves", ["k", "α = 1", "3", "10", "30", "Verdict"], rows)


def _error(n_spins: int, fraction: float, strength: float, degree: int, n_samples: int, method: str) -> np.ndarray:
    """The mean error in the middle of a record, and its standard error."""
    n_hidden = round(n_spins * (1 - fraction))
    study = kp.simulate_ensemble(
        n_spins - n_hidden, n_hidden, strength, 30, n_samples, in_degree=degree, method=method, seed=n_spins
    )
    errors = study.by_network()["error_expected"][:, 10:21].mean(1)
    return np.array([errors.mean(), errors.std(ddof=1) / np.sqrt(n_samples)])


def sparse() -> None:
    def rows() -> Iterator[list[object]]:
        for point in ((0.8, 1.0, 3), (0.8, 2.0, 3), (0.8, 1.0, 8), (0.9, 1.5, 2)):
            theory, seconds = timed(kp.replica.solve_sparse, *point, seed=0)
            small, large = (_error(n_spins, *point, 3000, "exact") for n_spins in (20, 40))
            found = [
                (theory.bayes_error, theory.error_of_bayes_error),
                (2 * large[0] - small[0], np.hypot(2 * large[1], small[1])),
                _error(2000, *point, 20, "belief"),
            ]
            dense = kp.replica.solve(*point[:2]).bayes_error
            yield [*point, *(f"{mean:.4f} ± {error:.4f}" for mean, error in found), f"{dense:.4f}", duration(seconds)]

    header = ["λ", "k", "Parents", "Theory", "Exact, extrapolated", "Belief propagation", "Dense theory", "Time"]
    publish("sparse theory", header, rows())


def plans() -> None:
    def rows() -> Iterator[list[object]]:
        for n_hidden in (0, 2, 5):
            network = kp.KineticIsing.random(20, 1.0, n_hidden=n_hidden, seed=0)
            fresh = network.simulate(20_000, seed=77)
            for n_steps, plan in kp.plan_recording(network, [300, 1300, 6000], seed=0).iterrows():
                records = (network.simulate(n_steps, seed=seed)[:, : 20 - n_hidden] for seed in range(10))
                fits = [kp.align(kp.fit(record, n_hidden, seed=0), network) for record in records]
                found = {"relative_error": [each.relative_error for each in fits]}
                if n_hidden:
                    found["hidden_error"] = [kp.error_rate(kp.infer(each.network, fresh), fresh) for each in fits]
                cells = []
                for name, errors in found.items():
                    lower, upper = plan[f"{name}_lower"], plan[f"{name}_upper"]
                    cells += [f"{lower:.3f} to {upper:.3f}", sum(bool(lower <= error <= upper) for error in errors)]
                yield [n_hidden, n_steps, *cells, *([f"{plan.fewest_steps:.0f}"] if n_hidden else [""] * 3)]

    header = ["Hidden", "Steps", "Relative error", "Fits within", "Hidden error", "Fits within", "Fewest steps"]
    publish("ranges of plans", header, rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", kp.DataWarning)
    run(learning, sparse, plans)
