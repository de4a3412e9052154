"""Connections in simulations, and large posteriors. Writes tables of docs/{edges,fitting}-measured.md."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import spiking
from measure import duration, publish, run, timed
from scipy.io import loadmat
from scipy.stats import false_discovery_control
from sklearn.metrics import matthews_corrcoef, roc_auc_score

import kinising_ppl as kp

Trains = dict[str, np.ndarray]
Weights = dict[tuple[str, str], float]
DIRECT_WIDTHS = (0.001, 0.003)  # seconds
HEADER = ["Recording", "Test", "AUC", "MCC", "Found", "False", "Right sign", "r with weights"]


def by_pair(weights: np.ndarray) -> Weights:
    return {(f"u{a}", f"u{b}"): weights[a, b] for a, b in np.ndindex(weights.shape) if a != b}


def benchmarks() -> dict[str, tuple[Trains, Weights]]:
    """Spike times in seconds, and the weight of each pair with a known answer."""
    folder = Path(os.environ["KINISING_RECORDINGS"]) / "connectivity"
    spycon = np.load(folder / "spycon_example.npz")
    ren = loadmat(folder / "ren_20_neurons.mat", simplify_cells=True)["data"]
    return {
        "spycon": (
            {f"u{unit:g}": spycon["times"][spycon["ids"] == unit] for unit in np.unique(spycon["ids"])},
            {(f"u{a:g}", f"u{b:g}"): weight for a, b, weight in spycon["marked_edges"] if not np.isnan(weight)},
        ),
        "Ren": ({f"u{unit}": times / 1000 for unit, times in enumerate(ren["spk"])}, by_pair(ren["syn"]["w_syn"])),
    }


def scores(name: str, trains: Trains, truth: Weights) -> Iterator[list[str]]:
    """A row for the model alone, for the screen alone, and for `connected`."""
    fit = kp.fit(kp.read_recording(trains, bin_width=0.005), lags=16, seed=0)
    table, model = (
        each.set_index(["source", "target"]).loc[list(truth)] for each in (kp.connections(fit), fit.edges())
    )
    weights = np.array(list(truth.values()))
    is_real = weights != 0
    for label, p_values, calls, effects in (
        ("The model", table.p_value, model.significant, model.total),
        ("The screen", table.screen_p_value, false_discovery_control(table.screen_p_value) <= 0.05, table.effect),
        ("`connected`", table.joint_p_value, table.connected, table.effect),
    ):
        found = calls & is_real
        measures = ["", "", ""]
        if is_real.any():
            measures = [f"{roc_auc_score(is_real, -p_values):.3f}", f"{matthews_corrcoef(is_real, calls):.2f}"]
            measures.append(f"{found.sum()} of {is_real.sum()}")
        signs = f"{(effects[found] * weights[found] > 0).sum()} of {found.sum()}" if found.any() else ""
        varies = found.any() and np.ptp(weights[found]) > 0
        correlation = f"{np.corrcoef(effects[found], weights[found])[0, 1]:.2f}" if varies else ""
        yield [name, label, *measures, f"{(calls & ~is_real).sum()}", signs, correlation]


def connectivity() -> None:
    publish("connectivity", HEADER, (row for name, case in benchmarks().items() for row in scores(name, *case)))


def direct_count(peaks: np.ndarray, spikes: np.ndarray, width: float) -> float:
    """The mean number of spikes in a window around each peak, over their rate from 1.5 to 4.5 ms on each side."""

    def within(reach: float) -> float:
        return np.mean(np.searchsorted(spikes, peaks + reach) - np.searchsorted(spikes, peaks - reach))

    return within(width / 2) - width * (within(0.0045) - within(0.0015)) / 0.006


def real_synapses() -> None:
    folder = Path(os.environ["KINISING_RECORDINGS"])

    def calls(trains: Trains, bin_width: float) -> pd.DataFrame:
        recording = kp.read_recording(trains, bin_width=bin_width, time_unit="s")
        return kp.connections(kp.fit(recording, lags=8, seed=0)).set_index(["source", "target"])

    signs, n_in_reverse, ratios = [], 0, []
    for path in sorted((folder / "retina_lgn").glob("*.mat")):
        with h5py.File(path) as file:
            retina, lgn = (np.sort(file[name][()].ravel()) for name in ("retina", "lgn"))
        table = calls({"retina": retina, "lgn": lgn}, 0.002)
        row = table.loc["retina", "lgn"]
        signs.append(row.sign)
        n_in_reverse += table.connected["lgn", "retina"]
        direct = [direct_count(retina + row.latency, lgn, width) for width in DIRECT_WIDTHS]
        if min(direct) > 0.1:
            ratios.append(row.transmission / np.array(direct))
    cell = loadmat(folder / "in_vitro" / "invitro_spr16.mat", simplify_cells=True)
    inputs = {f"input {k}": np.ravel(times) for k, times in enumerate(cell["Tpre"])}
    table = calls(inputs | {"cell": np.ravel(cell["Tpost"])}, 0.005)
    found = table.sign[[(name, "cell") for name in inputs]].to_numpy()
    true = np.where(np.arange(len(inputs)) % 16 < 8, 1, -1)
    n_other = table.connected.sum() - np.count_nonzero(found)
    rows = [
        [
            "Retina to thalamus",
            f"{signs.count(1)} of {len(signs)}",
            "",
            signs.count(-1),
            f"{n_in_reverse} of {len(signs)}",
        ],
        [
            "One cell in a slice",
            *(f"{(found[true == sign] == sign).sum()} of {(true == sign).sum()}" for sign in (1, -1)),
            (found * true < 0).sum(),
            f"{n_other} of {len(inputs) ** 2:,}",
        ],
    ]
    publish(
        "real synapses", ["Recording", "Excitatory found", "Inhibitory found", "Wrong sign", "Other pairs called"], rows
    )
    header = ["Window", "Synapses that transmit over 10%", "Least ratio to a direct count", "Median", "Largest"]
    rows = [
        [duration(width), len(ratios), *(f"{each:.2f}" for each in quantiles)]
        for width, quantiles in zip(DIRECT_WIDTHS, np.quantile(ratios, [0, 0.5, 1], axis=0).T, strict=True)
    ]
    publish("real transmission", header, rows)


def simulations() -> None:
    """The seeds are not those on which the method was developed."""
    cases = {
        "Delays of 1 to 20 ms, 30 minutes": {},
        "The same, 1 hour": {"minutes": 60},
        "The same, 2 hours": {"minutes": 120},
        "Synapses 1.6 times as strong, 30 minutes": {"strength": 1.6},
        "2.2 times, near runaway": {"strength": 2.2},
        "Delays of 1 to 4 ms, shared drive": {"longest_delay": 4, "shared_drive": 0.08},
        "No synapse, shared drive": {"strength": 0, "shared_drive": 0.08},
    }

    def rows() -> Iterator[list[str]]:
        for seed, (name, options) in enumerate(cases.items(), start=10):
            network = spiking.simulate(**options, seed=seed)
            yield from list(scores(name, network.trains, by_pair(network.weights)))[1:]

    publish("simulated connectivity", HEADER, rows())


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
    run(real_synapses, connectivity, simulations, past_the_exact_range)
