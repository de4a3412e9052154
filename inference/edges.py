"""Connections on public simulations, and large posteriors. Writes tables of docs/edges.md and docs/bayesian.md."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import duration, publish, run, timed
from scipy.io import loadmat
from sklearn.metrics import matthews_corrcoef, roc_auc_score

import kinising_ppl as kp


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
    run(connectivity, past_the_exact_range)
