"""The same spikes and spins in every format, and as people save them."""

import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from layouts import new_nwb, save_nwb, write_v73

import kinising_ppl as kp

pytestmark = pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")

RATE, WIDTH = 30_000, 0.02
_generator = np.random.default_rng(0)
# A clock that starts late, and every third spike exactly on a bin's edge.
SAMPLES = np.sort(np.append(_generator.integers(0, 120_000, 100), 600 * _generator.integers(0, 200, 50))) + 3_000_000
UNITS, TIMES = _generator.integers(0, 4, 150), SAMPLES / RATE
TRAINS = [TIMES[unit == UNITS] for unit in range(4)]
BINNED = np.full((np.ptp(SAMPLES // 600) + 1, 4), -1.0)
BINNED[SAMPLES // 600 - SAMPLES[0] // 600, UNITS] = 1
FRAME = pd.DataFrame({"unit": UNITS, "time": TIMES})


def write_nwb(path, observed=None):
    file = new_nwb()
    for unit, train in enumerate(TRAINS):
        file.add_unit(spike_times=train, **({"obs_intervals": observed[unit]} if observed else {}))
    file.add_trial(100.0, 101.0)
    file.add_trial(102.0, 102.5)
    save_nwb(path, file)


def write_kilosort(folder):
    folder.mkdir()
    np.save(folder / "spike_times.npy", np.append(SAMPLES, SAMPLES[9]).astype(np.uint64)[:, None])
    np.save(folder / "spike_clusters.npy", np.append(UNITS, 7))
    (folder / "params.py").write_text(f"raise SystemExit\nsample_rate = {RATE}.\n")
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n1\tmua\n2\tgood\n7\tnoise\n")


WRITERS = {
    "list.csv": lambda path: FRAME.to_csv(path, index=False),
    "unsorted with an index.csv": lambda path: FRAME.sample(frac=1, random_state=0).to_csv(path),
    "time first.txt": lambda path: np.savetxt(path, np.column_stack([TIMES, UNITS])),
    "european.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False),
    "milliseconds.tsv": lambda path: pd.DataFrame({"time (ms)": SAMPLES / 30, "neuron": UNITS}).to_csv(path, sep="\t"),
    "list.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "list.npy": lambda path: np.save(path, np.column_stack([UNITS, TIMES])),
    "single precision.npy": lambda path: np.save(path, np.column_stack([UNITS, TIMES]).astype(np.float32)),
    "pair.npz": lambda path: np.savez(path, spike_times=TIMES, units=UNITS),
    "binned.npy": lambda path: np.save(path, BINNED.T > 0),
    "cells.mat": lambda path: scipy.io.savemat(path, {"trains": np.array(TRAINS, dtype=object)}),
    "binned.mat": lambda path: scipy.io.savemat(path, {"raster": scipy.sparse.csc_matrix(BINNED > 0), "dt": WIDTH}),
    "cells 7.3.mat": lambda path: write_v73(path, {"trains": TRAINS}),
    "binned 7.3.mat": lambda path: write_v73(path, {"raster": BINNED}),
    "units.nwb": write_nwb,
    "kilosort": write_kilosort,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_bins(name, tmp_path):
    WRITERS[name](tmp_path / name)
    recording = kp.read_recording(tmp_path / name, bin_width=WIDTH)
    np.testing.assert_array_equal(recording.spins, BINNED)
    assert recording.notes


def test_objects_in_memory_give_the_same_bins():
    import pynapple

    group = pynapple.TsGroup({unit: pynapple.Ts(train) for unit, train in enumerate(TRAINS)})
    for source in (FRAME, dict(enumerate(TRAINS)), group):
        recording = kp.read_recording(source, bin_width=WIDTH)
        np.testing.assert_array_equal(recording.spins, BINNED)
        assert recording.times[0] == pytest.approx(SAMPLES[0] // 600 * WIDTH)


def test_nwb_trials_and_unobserved_time(tmp_path):
    write_nwb(tmp_path / "a.nwb", [[[0.0, 200.0]]] * 3 + [[[0.0, 100.51], [102.0, 200.0]]])
    first, second = kp.read_recording(tmp_path / "a.nwb", bin_width=WIDTH, trials="trials").spins
    assert first.isnan().nonzero().tolist() == [[row, 3] for row in range(25, 50)]
    offset = 5100 - SAMPLES[0] // 600
    np.testing.assert_array_equal(second, BINNED[offset : offset + 25])


def test_kilosort_labels(tmp_path):
    write_kilosort(tmp_path / "sorted")
    assert kp.read_recording(tmp_path / "sorted", bin_width=WIDTH, labels="good").names == ("0", "2")
    (tmp_path / "sorted" / "cluster_group.tsv").write_text("Day 2\n\nCluster Id;Group\n1.0;Good\n7.0;noise\n")
    assert kp.read_recording(tmp_path / "sorted", bin_width=WIDTH, labels="good").names == ("1",)
    (tmp_path / "sorted" / "params.py").unlink()
    with pytest.raises(ValueError, match="sample_rate="):
        kp.read_recording(tmp_path / "sorted", bin_width=WIDTH)


def test_spikes_that_share_a_bin_are_all_kept():
    recording = kp.read_recording({"a": [0.1, 0.2, 0.3, 1.5]}, bin_width=1)
    assert recording.counts.tolist() == [[3], [1]] and "2 (50.0%) shared" in " ".join(recording.notes)


CLEAN = "time,a,b,c\n0.5,1,-1,1\n1.0,-1,,1\n1.5,1,1,-1\n2.0,-1,-1,-1\n"
SPINS = [[1, -1, 1], [-1, np.nan, 1], [1, 1, -1], [-1, -1, -1]]
SAVED = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "mark": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "title": "Mouse 4, second day\n\n" + CLEAN,
    "comments": "# made by hand\n# a, b, c\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "index": "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.split())),
    "dates": CLEAN.replace("\n", "\n2024-03-01 10:00:0", 4),
    "NA": CLEAN.replace(",,", ",NA,"),
    "minus": CLEAN.replace("-", "−"),
    "units row": CLEAN.replace("\n", "\ns,-,-,-\n", 1),
    "total row": CLEAN + "Total,0,-1,0\n",
    "remarks": CLEAN.replace("\n", ",checked\n"),
    "zeros": CLEAN.replace("-1", "0"),
    "truths": CLEAN.replace(",-1", ",FALSE").replace(",1", ",TRUE"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it(form, tmp_path):
    (tmp_path / "a.csv").write_bytes(SAVED[form] if isinstance(SAVED[form], bytes) else SAVED[form].encode())
    recording = kp.read_recording(tmp_path / "a.csv")
    np.testing.assert_array_equal(recording.spins, SPINS)
    assert (recording.names, recording.bin_width) == (("a", "b", "c"), 0.5)


def test_names_in_any_script_and_formulas_survive_csv(tmp_path):
    names = ("神経", "=1+1", "خلية, ١")
    kp.export_csv(kp.Recording([SPINS, SPINS[:3]], names=names, bin_width=0.1), tmp_path / "a.csv")
    assert ",'=1+1," in (tmp_path / "a.csv").read_text("utf-8")
    recording = kp.read_recording(tmp_path / "a.csv")
    assert (recording.names, recording.bin_width) == (names, 0.1)
    np.testing.assert_array_equal(recording.spins[1], SPINS[:3])


def test_a_skipped_row_is_a_gap_and_no_step():
    recording = kp.read_recording(pd.DataFrame({"time": [0.1, 0.2, 0.4, 0.5], "a": [1, 0, 1, 1], "b": [0, 0, 1, 0]}))
    assert recording.spins.isnan().all(1).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda path: np.save(path, np.ones((6, 7))), "axes="),
        ("a.npy", lambda path: np.save(path, np.ones((2, 60, 7))), "axes="),
        ("a.npz", lambda path: np.savez(path, x=BINNED, y=BINNED), "variable="),
        ("a.npy", lambda path: np.save(path, np.column_stack([UNITS, SAMPLES])), "time_unit=.*sample_rate="),
        ("a.npy", lambda path: np.save(path, np.array([{}], dtype=object)), "could run code"),
        ("a.pkl", lambda path: FRAME.to_pickle(path), "could run code"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 5.0"), "damaged"),
        ("a.nwb", lambda path: path.write_text("nothing"), "damaged"),
        ("a.csv", lambda path: path.write_text(""), "no data"),
        ("a.csv", lambda path: path.write_text(CLEAN.replace("1.5,1,", "1.5,7,")), "Line 4, column 'a'"),
        ("a.csv", lambda path: path.write_text(CLEAN.replace("1.5,1,", "1.5,")), "Line 4 has 3 cells"),
        ("a.csv", lambda path: path.write_text(CLEAN.replace("1.5,1,", "1.5,0,")), "both -1 and 0"),
        ("a.csv", lambda path: path.write_text('unit,time\na,"1,250"\nb,"2,500"\n'), "decimal="),
        ("a.csv", lambda path: path.write_text("a,b\n1,0\n#DIV/0!,1\n0,1\n1,1\n"), "Line 3, column 'a'"),
        ("a.csv", lambda path: None, "no file"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        kp.read_recording(tmp_path / name, bin_width=0.5)


def test_needless_options_tiny_bins_and_missing_extras_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="labels= does not apply"):
        kp.read_recording(FRAME, bin_width=WIDTH, labels="good")
    with pytest.raises(ValueError, match="above the limit"):
        kp.read_recording(FRAME, bin_width=1e-9)
    (tmp_path / "a.nwb").touch()
    monkeypatch.setitem(sys.modules, "pynwb", None)
    with pytest.raises(ValueError, match=r"pip install '\.\[neuro\]'"):
        kp.read_recording(tmp_path / "a.nwb", bin_width=WIDTH)


def test_inputs_and_times_follow_select_and_split():
    spins, inputs = kp.KineticIsing.random(3, seed=0).simulate(9, n_trials=4, seed=0), torch.arange(40.0).view(4, 10, 1)
    recording = kp.Recording(spins, names=list("abc"), bin_width=0.5, inputs=inputs)
    part = recording.select(units=["c", "a"], trials=[3, 1], steps=slice(2, 5))
    np.testing.assert_array_equal(part.spins, spins[[3, 1], 2:5][..., [2, 0]])
    np.testing.assert_array_equal(part.inputs, inputs[[3, 1], 2:5])
    assert part.times[0].tolist() == [1.0, 1.5, 2.0]
    np.testing.assert_array_equal(recording.split(0.75)[1].inputs.flatten(), inputs[3].flatten())
    np.testing.assert_array_equal(recording.with_inputs(inputs[0]).split(0.6, by="time")[1].inputs, inputs[0, 6:])


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_the_time_basis_is_a_partition_of_unity(degree):
    basis = kp.time_basis(50, 7, degree=degree)
    np.testing.assert_allclose(basis.sum(1), 1)
    assert torch.linalg.matrix_rank(basis) == 7
