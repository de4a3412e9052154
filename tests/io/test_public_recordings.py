"""Public files, which are not part of the project. docs/recordings.md says where to get them."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from references import command
from scipy.io import loadmat

import kinising_ppl as kp

FOLDER = Path(os.environ.get("KINISING_RECORDINGS", ""))
NWB = FOLDER / "sub-4_ses-4_ecephys+image.nwb"
pytestmark = [
    pytest.mark.skipif(not os.environ.get("KINISING_RECORDINGS"), reason="KINISING_RECORDINGS names no folder"),
    pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning"),
]


@pytest.fixture(scope="module")
def retina():
    return kp.read_recording(FOLDER / "bint_fishmovie32_100.mat", axes="trial,unit,time", bin_width=0.02)


def test_retina(retina):
    assert (retina.n_trials, retina.n_units, np.count_nonzero(retina.values > 0)) == (297, 160, 1_622_436)
    raw = scipy.io.loadmat(FOLDER / "bint_fishmovie32_100.mat")["bint"]
    assert np.array_equal(retina.spins.numpy() > 0, raw.transpose(0, 2, 1)) and retina.values.nbytes == raw.size


def test_matlab_73():
    spins = kp.read_recording(FOLDER / "maxent" / "example50.mat").spins.numpy()
    assert spins.shape == (40_000, 50) and round((spins > 0).mean(), 3) == 0.088
    with h5py.File(FOLDER / "maxent" / "example50.mat") as file:
        assert np.array_equal(spins > 0, file["spikes50"][()])


def test_kilosort():
    folder = FOLDER / "kilosort_toy"
    recording = kp.read_recording(folder, bin_width=0.005, sample_rate=30_000)
    assert recording.n_units == 15 and "Of 94,565 spikes" in " ".join(recording.notes)
    samples = np.load(folder / "spike_times.npy").ravel().astype(np.int64)
    source = next(path for path in (folder / "spike_clusters.npy", folder / "spike_templates.npy") if path.exists())
    edges = 150 * np.arange(samples.min() // 150, samples.max() // 150 + 2)
    counts = [np.histogram(samples[np.load(source).ravel() == int(name)], edges)[0] for name in recording.names]
    assert np.array_equal(recording.spins.numpy() > 0, np.transpose(counts) > 0)


def test_nwb():
    recording = kp.read_recording(NWB, bin_width=0.02)
    assert recording.n_units == 35 and "Of 214,278 spikes" in " ".join(recording.notes)
    with h5py.File(NWB) as file:
        trains = np.split(file["units/spike_times"][()], file["units/spike_times_index"][:-1])
    edges = 20_000_000 * np.arange(len(recording.values) + 1)  # in nanoseconds, where an edge is exact
    counts = [np.histogram(np.round(1e9 * train), edges)[0] for train in trains]
    assert np.array_equal(recording.spins.numpy() > 0, np.transpose(counts) > 0)
    tables = {"encoding_table": 90, "recognition_table": 180, "timediscrimination_table": 180}
    assert {name: kp.read_recording(NWB, bin_width=0.02, trials=name).n_trials for name in tables} == tables


@pytest.mark.slow
def test_retina_scores(retina):
    data = retina.select(units=slice(40), steps=slice(952))
    train, test = (data.select(trials=slice(first, 120, 2)) for first in (0, 1))
    assert kp.fit(train).score(test, unit="bits").mean >= -6.93
    assert kp.fit(train, 2, seed=0).score(test, unit="bits").mean >= -6.40


@pytest.mark.slow
def test_nwb_from_disk_to_report(tmp_path):
    command(["fit", str(NWB), "--bin-width", "0.02", "--n-hidden", "1", "--seed", "0", "--out", str(tmp_path)])
    assert "35 seen and 1 hidden" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_slow_inputs_of_a_cell_are_found_although_they_share_a_drive():
    cell = loadmat(FOLDER / "in_vitro" / "invitro_spr16.mat", simplify_cells=True)
    trains = {str(k): times for k, times in enumerate(cell["Tpre"])} | {"cell": cell["Tpost"]}
    table = kp.connections(kp.fit(kp.read_recording(trains, bin_width=0.005), lags=8, seed=0))
    signs = table.query("target == 'cell' and kind == 'seen'").sign.to_numpy()
    excites = np.arange(96) % 16 < 8
    for found, sign in ((signs[excites], 1), (signs[~excites], -1)):
        assert (found == sign).sum() >= 38 and not (found == -sign).any()
