"""Whether errors and tests mean what they say. Writes the tables of docs/edges.md and docs/bayesian.md."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import duration, publish, run, timed
from scipy.io import loadmat
from sklearn.metrics import matthews_corrcoef, roc_auc_score

import kinising_ppl as kp

N_SEEN = 16
N_NETWORKS = 8


def sparse_network(n_hidden: int, rate: float, seed: int) -> kp.KineticIsing:
    """80% of the couplings among seen spins are zero. A hidden spin is slow, and drives half of the seen ones."""
    generator = np.random.default_rng(seed)
    n = N_SEEN + n_hidden
    couplings = generator.normal(0, 0.15, (n, n)) * (generator.random((n, n)) < 0.2)
    couplings[:N_SEEN, N_SEEN:] = generator.normal(0, 0.5, (N_SEEN, n_hidden)) * (
        generator.random((N_SEEN, n_hidden)) < 0.5
    )
    couplings[range(N_SEEN, n), range(N_SEEN, n)] = 0.8
    means = np.append(np.full(N_SEEN, 2 * rate - 1), np.zeros(n_hidden))
    lowering = np.square(couplings[:, N_SEEN:]).sum(1) * means  # a varying field would otherwise raise a low rate
    return kp.KineticIsing(couplings, np.arctanh(means) - couplings @ means + 0.8 * lowering, n_hidden=n_hidden)


def judged(fit: kp.Fit, truth: kp.KineticIsing) -> list[float]:
    """Coverage among seen spins and in the other couplings, the share of calls that are false, and the power."""
    edges = fit.edges()
    couplings = kp.align(truth, fit).network.couplings if fit.hidden else truth.couplings
    true = couplings.numpy()[edges.target, edges.source]
    covers = (edges.lower <= true) & (true <= edges.upper)
    is_seen = edges.kind != "hidden"
    calls = edges.significant & is_seen
    false_share = (calls & (true == 0)).sum() / max(calls.sum(), 1)
    return [covers[is_seen].mean(), covers[~is_seen].mean(), false_share, calls[is_seen & (true != 0)].mean()]


def coverage() -> None:
    def percent(values: np.ndarray) -> list[str]:
        means, errors = 100 * pd.DataFrame(values).mean(), 100 * pd.DataFrame(values).sem()
        return [
            "" if np.isnan(mean) else f"{mean:.1f} ± {error:.1f}" for mean, error in zip(means, errors, strict=True)
        ]

    def rows() -> Iterator[list[object]]:
        everything = []
        for n_hidden in (0, 2, 4):
            for rate, n_steps in ((0.5, 4000), (0.03, 30_000)):
                found = []
                for seed in range(N_NETWORKS):
                    truth = sparse_network(n_hidden, rate, 100 * n_hidden + seed)
                    seen = truth.simulate(n_steps, seed=seed)[:, :N_SEEN]
                    ignoring = judged(kp.fit(seen, seed=seed), truth)
                    own = judged(kp.fit(seen, n_hidden, seed=seed), truth) if n_hidden else ignoring
                    found.append([*own, ignoring[0], ignoring[2], (seen == 1).double().mean().item()])
                everything += found
                yield [n_hidden, f"{np.mean(found, axis=0)[-1]:.0%}", *percent(np.array(found)[:, :-1])]
        yield ["All", "", *percent(np.array(everything)[:, :-1])]

    header = ["Hidden spins", "Active bins", "Covered, seen pairs", "Covered, hidden", "False calls", "Found"]
    publish("edge coverage", [*header, "Covered if ignored", "False if ignored"], rows())


def benchmarks() -> dict[str, tuple[dict[str, np.ndarray], dict[tuple[str, str], bool]]]:
    """Spike times in seconds, and whether each pair with a known answer is connected."""
    folder = Path(os.environ["KINISING_RECORDINGS"]) / "connectivity"
    spycon = np.load(folder / "spycon_example.npz")
    ren = loadmat(folder / "ren_20_neurons.mat", simplify_cells=True)["data"]
    weights = ren["syn"]["w_syn"]
    return {
        "spycon": (
            {f"u{unit:g}": spycon["times"][spycon["ids"] == unit] for unit in np.unique(spycon["ids"])},
            {(f"u{a:g}", f"u{b:g}"): weight != 0 for a, b, weight in spycon["marked_edges"] if not np.isnan(weight)},
        ),
        "Ren": (
            {f"u{unit}": times / 1000 for unit, times in enumerate(ren["spk"])},
            {(f"u{a}", f"u{b}"): weights[a, b] != 0 for a, b in np.ndindex(weights.shape) if a != b},
        ),
    }


def connectivity() -> None:
    def rows() -> Iterator[list[str]]:
        for name, (trains, truth) in benchmarks().items():
            recording = kp.read_recording(trains, bin_width=0.005)
            screen_time = timed(kp.screen_connections, recording)[1]
            table, whole_time = timed(lambda data: kp.connections(kp.fit(data, lags=16, seed=0)), recording)
            table = table.set_index(["source", "target"]).loc[list(truth)]
            for label, p_values, calls, seconds in (
                ("The model", table.p_value, table.significant, whole_time - screen_time),
                ("The screen", table.screen_p_value, table.screen_significant, screen_time),
                ("Both", table.joint_p_value, table.connected, whole_time),
            ):
                answers = np.array(list(truth.values()))
                scores = f"{roc_auc_score(answers, -p_values):.3f}", f"{matthews_corrcoef(answers, calls):.2f}"
                counts = f"{(calls & answers).sum()} of {answers.sum()}", f"{(calls & ~answers).sum()}"
                yield [name, label, *scores, *counts, duration(seconds)]

    publish("connectivity", ["Benchmark", "Test", "AUC", "MCC", "Found", "False", "Time"], rows())


def past_the_exact_range() -> None:
    def rows() -> Iterator[list[str]]:
        truth = kp.KineticIsing.random(40, 4.0, n_hidden=15, seed=0)
        seen = truth.simulate(6400, seed=0)[:, :25]
        for method in ("laplace", "gibbs"):
            draws, seconds = timed(kp.sample_couplings, seen, 15, method=method, coupling_strength=4.0, seed=0)
            true = kp.align(truth, draws).network.couplings.numpy()
            lower, upper = draws.posterior["couplings"].quantile([0.05, 0.95], ("chain", "draw")).values
            r_hat = f"{draws.attrs['r_hat']:.3f}" if method == "gibbs" else ""
            yield [f"`{method}`", f"{((lower <= true) & (true <= upper)).mean():.1%}", r_hat, duration(seconds)]

    publish("large posterior", ["Method", "Covered by 90% intervals", "Largest R-hat", "Time"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", kp.DataWarning)
    run(coverage, connectivity, past_the_exact_range)
