"""Readers invent no silence, no unit and no value. Each test follows the advice of any message that it meets."""

import json
import re

import neo
import numpy as np
import pandas as pd
import pytest
import quantities as pq
from scipy.io import savemat

import kinising_ppl as kp

pytestmark = pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
TIMES = np.sort(np.random.default_rng(0).uniform(0, 20, (2, 2, 60))).round(4)  # (unit, stretch, spike)
RASTERS = np.random.default_rng(1).integers(0, 2, (2, 6, 40))  # (unit, trial, bin)


def advised(read, source, option, **options):
    """What the first value gives that the error advises for an option."""
    with pytest.raises(kp.InputError) as refusal:
        read(source, **options)
    return read(source, **options, **{option: re.search(rf"{option}='?([\w,=-]+)", str(refusal.value))[1]})


@pytest.mark.parametrize(
    ("encoding", "given"),
    [("cp1252", None), ("utf-8", None), ("utf-16", None), ("utf-16-le", "utf-16-le"), ("cp850", "cp850")],
)
def test_names_survive_their_encoding(encoding, given, tmp_path):
    (tmp_path / "a.csv").write_text("unit,time\nN°1,0.5\nSST±,0.7\n", encoding)
    assert kp.read_recording(tmp_path / "a.csv", bin_width=0.1, encoding=given).names == ("N°1", "SST±")
    with pytest.raises(kp.InputError, match="text in ascii"):
        kp.read_recording(tmp_path / "a.csv", bin_width=0.1, encoding="ascii")


def test_times_that_go_back_become_trials_or_are_merged_as_asked(tmp_path):
    path = tmp_path / "a.csv"
    pd.DataFrame({"unit": np.repeat(["a", "b"], 120), "time": TIMES.ravel()}).to_csv(path, index=False)
    recording = advised(kp.read_recording, path, "restarts", bin_width=0.001)
    np.testing.assert_array_equal(recording.select(trials=[1]).spike_trains()["b"], TIMES[1, 1])
    assert kp.read_recording(path, bin_width=0.001, restarts="sort").n_trials == 1
    pd.read_csv(path).head(180).to_csv(path, index=False)
    with pytest.raises(kp.InputError, match=r"unit a go back 1.*save each spike's trial"):
        kp.read_recording(path, bin_width=0.001, restarts="trials")


def test_time_outside_a_trials_bounds_is_a_gap():
    block = neo.Block()
    for stop in (1, 3):
        block.segments.append(neo.Segment())
        block.segments[-1].spiketrains.append(neo.SpikeTrain([0.2, 0.6] * pq.s, t_stop=stop * pq.s))
    spins = kp.read_recording(block, bin_width=0.01, start=0, stop=3).spins
    assert spins.isfinite().sum((1, 2)).tolist() == [100, 300]


def test_a_folder_of_spikeinterface_keeps_its_names_and_the_length_of_each_segment(tmp_path):
    columns = [(name, "i8") for name in ("sample_index", "unit_index", "segment_index")]
    np.save(tmp_path / "spikes.npy", np.array([(0, 0, 0), (9000, 1, 0), (500, 1, 1)], columns))
    settings = {"sampling_frequency": 1000.0, "unit_ids": [11, 42], "num_segments": 2}
    (tmp_path / "numpysorting_info.json").write_text(json.dumps(settings))
    for source in (tmp_path, tmp_path / "spikes.npy"):
        recording = kp.read_recording(source, bin_width=0.1)
        assert recording.names == ("11", "42") and np.diff(recording.starts).tolist() == [91, 6]


def test_a_mask_counts_everywhere():
    values = np.ma.masked_equal([1.0, -999, 3, 4], -999)
    with pytest.raises(kp.InputError, match="masked"):
        kp.Recording(np.eye(4), inputs=values[:, None])
    covered = kp.Recording(np.eye(4), bin_width=1.0).with_covariates(s=(np.arange(4) + 0.5, values))
    assert covered.inputs.ravel().tolist() == [1, 2, 3, 4]
    assert kp.read_recording({"a": values + 0.5}, bin_width=1.0).spike_trains()["a"].tolist() == [1.5, 3.5, 4.5]


def test_a_code_for_a_missing_value_is_asked_about_in_every_reader(tmp_path):
    states = np.array([0, 1, 9999, 1, 0, 0, 9999, 1, 1, 0, 1, 0])
    table = pd.DataFrame({"time": np.arange(12) + 0.5, "a": states})
    table.to_csv(tmp_path / "a.csv", index=False)
    assert advised(kp.read_recording, table.assign(b=1), "missing").spins[:, 0].isnan().tolist() == list(states > 1)
    assert advised(kp.read_traces, table, "missing").values.isnan().sum() == 2
    assert advised(kp.read_covariates, tmp_path / "a.csv", "missing").a.isna().sum() == 2
    assert kp.read_traces(table, missing="none").values.max() == 9999
    log = table.rename(columns={"a": "state"}).assign(unit="a")
    coded, empty = kp.read_flips(log, missing=9999), kp.read_flips(log.replace(9999, np.nan))
    assert coded.to_xarray().equals(empty.to_xarray())


def test_trials_that_make_sense_only_in_milliseconds_are_asked_about():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"trial": np.repeat(range(40), 8), "unit": "a", "time": generator.uniform(0, 500, 320)})
    with pytest.raises(kp.InputError, match="time_unit="):
        kp.read_recording(table, bin_width=0.02)
    assert kp.read_recording(table, bin_width=0.02, time_unit="ms").spins.shape == (40, 25, 1)


def test_long_and_wide_tables_of_states_give_the_same_spins():
    votes = pd.DataFrame(np.array([6, 1, 9])[np.random.default_rng(0).integers(0, 3, (3, 12))], list("abc"))
    expected = votes.T.replace({6: -1, 9: np.nan}).to_numpy()
    long = votes.rename_axis(index="who", columns="ballot").stack().rename("vote").reset_index().query("vote != 9")
    options = {"time_column": "ballot", "unit_column": "who", "value_column": "vote", "coding": "1=1,6=0"}
    kept = ~np.isnan(expected).all(1)
    np.testing.assert_array_equal(kp.read_recording(long.assign(term=3), **options).spins[kept], expected[kept])
    with pytest.raises(kp.InputError, match="once for a unit"):
        kp.read_recording(pd.concat([long, long]), **options)
    wide = votes.rename_axis("name").reset_index()
    wide.insert(1, "party", list("LLR"))
    np.testing.assert_array_equal(kp.read_recording(wide, axes="unit,time", coding="1=1,6=0,9=gap").spins, expected)


def test_rasters_by_trial_in_a_table_and_in_a_folder(tmp_path):
    table = pd.DataFrame(RASTERS[0], columns=[f"time.{k}_{k + 1}" for k in range(40)])
    table.insert(0, "label", ["left", "right"] * 3)
    assert np.array_equal(advised(kp.read_recording, table, "axes").spins[..., 0] > 0, RASTERS[0])
    for unit, raster in enumerate(RASTERS):
        savemat(tmp_path / f"site{unit}.mat", {"raster": raster})
    assert np.array_equal(advised(kp.read_recording, tmp_path, "axes").spins.permute(2, 0, 1) > 0, RASTERS)


def test_units_by_code_by_name_and_from_mountainsort(tmp_path):
    order = TIMES[:, 0].argsort(axis=None)
    times, units = TIMES[:, 0].ravel()[order], 1 + order // 60
    savemat(tmp_path / "a.mat", {"mark": {"times": times[:, None], "codes": np.outer(units, [1, 0, 0, 0])}})
    savemat(tmp_path / "b.mat", {"eye": TIMES[1, 0], "thalamus": TIMES[0, 0], "trigger": TIMES[0, 1]})
    firings = np.column_stack([0 * units, 10_000 * times, units]).round()
    (tmp_path / "firings.mda").write_bytes(np.array([-7, 8, 2, 3, 120], "<i4").tobytes() + firings.tobytes())
    sources = {
        "a.mat": {"variable": "mark.times"},
        "b.mat": {"variable": "thalamus,eye"},
        "firings.mda": {"sample_rate": 1e4},
    }
    for name, options in sources.items():
        trains = kp.read_recording(tmp_path / name, bin_width=0.001, **options).spike_trains()
        np.testing.assert_allclose(list(trains.values()), TIMES[:, 0])


def test_a_row_of_statuses_a_counter_and_a_spare_name_are_no_data(tmp_path):
    rows = "".join(f"{k / 10},{np.sin(k):.3f},{np.cos(k):.3f}\n" for k in range(20))
    (tmp_path / "a.csv").write_text(f" , C0, C1\nTime(s)/Cell Status, accepted, accepted\n{rows}")
    traces = kp.read_traces(tmp_path / "a.csv")
    assert traces.names == ("C0", "C1") and traces.times[-1] == 1.9
    assert kp.read_traces(pd.DataFrame({"sno": range(20), "time": traces.times, "x": traces.values[:, 0]})).names == (
        "x",
    )
    (tmp_path / "b.csv").write_text("id,time,remark\n1,0.5\n2,0.7\n1,0.9\n")
    assert kp.read_recording(tmp_path / "b.csv", bin_width=0.1).names == ("1", "2")
