"""What a file holds besides its units, formats' own rules, and advice that is followed to the right answer."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
from layouts import cells, write_v73
from references import command

import kinising_ppl as kp

TRAINS = {name: np.sort(np.random.default_rng(k).uniform(1, 9, 30)).round(4) for k, name in enumerate(("a1", "a2"))}
pytestmark = pytest.mark.filterwarnings("ignore:.*shared a bin")


def read(source, **options):
    return kp.read_recording(source, bin_width=0.01, **options)


def holds_the_trains(recording):
    found = list(recording.to_spike_times().values())
    return len(found) == 2 and all(map(np.allclose, found, TRAINS.values()))


def followed(reader, source, **options):
    """Provoke an error, and pass the first option that it names."""
    with pytest.raises(kp.InputError) as refusal:
        reader(source, **options)
    name, value = re.search(r"(\w+)=('[^']+'|\d+)", str(refusal.value)).groups()
    return reader(source, **options | {name: value.strip("'") if "'" in value else int(value)})


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def test_bounds_waveforms_and_noise_are_no_units(tmp_path):
    others = {"a1_wf": TRAINS["a1"], "Sweep_Start": [0.5, 5.0], "Sweep_Stop": [5.0, 10.0], "noise": [1.5, 2.5, 3.5]}
    pd.DataFrame({name: pd.Series(times) for name, times in (TRAINS | others).items()}).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.warns(kp.DataWarning, match="labels='all' keeps them"):
        found = read(tmp_path / "a.csv")
        assert read(tmp_path / "a.csv", trials="sweeps").n_trials == 2
    assert holds_the_trains(found) and len(found.values) == 950
    assert read(tmp_path / "a.csv", labels="all").n_units == 6
    with pytest.warns(kp.DataWarning, match="Left out -1"):
        assert read(pd.DataFrame({"cluster": [0, -1, 2], "time": [0.1, 0.2, 0.3]})).names == ("0", "2")
    assert read(pd.DataFrame({"unit": ["start", "end", "end"], "time": [0.1, 0.2, 0.3]})).n_units == 2


def test_a_window_is_kept_and_cuts_the_spikes(tmp_path):
    assert len(read(TRAINS, start=0, stop=10).values) == 1000 and read(TRAINS, start=0.005).times[0] == 0.005
    assert holds_the_trains(read(TRAINS, start=0.005)) and holds_the_trains(read(TRAINS, stop=20))
    assert len(read(TRAINS, start=2, stop=4).spike_times) == sum(((t >= 2) & (t < 4)).sum() for t in TRAINS.values())
    for options in ({"start": 4, "stop": 2}, {"start": 0, "trials": [(1, 2)]}):
        with pytest.raises(kp.InputError, match="start must lie before stop"):
            read(TRAINS, **options)
    pd.DataFrame(TRAINS).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--bin-width", "0.01", "--start", "0", "--stop", "10", "--out", str(tmp_path / "a.nc")]
    command(["inspect", str(tmp_path / "a.csv"), *flags])
    assert len(kp.load(tmp_path / "a.nc").values) == 1000


@pytest.mark.parametrize("name", ["rat_{}_{}.txt", "2020.01.02 {} {}"])
def test_a_folder_with_two_conditions_is_asked_about(name, tmp_path):
    for unit, times in TRAINS.items():
        np.savetxt(tmp_path / name.format("baseline", unit), times)
        np.savetxt(tmp_path / name.format("drug", unit), times / 2)
    assert holds_the_trains(followed(read, tmp_path)) and read(tmp_path, variable="*").n_units == 4


def test_structs_in_nested_cells_are_units(tmp_path):
    first, second = ({"time": times[:, None], "timerange": [0.0, 10.0], "meanrate": 3.0} for times in TRAINS.values())
    nothing = np.zeros((1, 0))
    scipy.io.savemat(
        tmp_path / "a.mat", {"spikes": cells([cells([cells([nothing, first]), nothing, cells([second])])])}
    )
    found = read(tmp_path / "a.mat")
    assert holds_the_trains(found) and found.names == ("0.1", "2.0") and len(found.values) == 1000


def test_structs_in_nested_cells_of_version_73_are_units(tmp_path):
    first, second = ({"time": times[:, None], "timerange": np.array([0.0, 10.0])} for times in TRAINS.values())
    write_v73(tmp_path / "a.mat", {"spikes": [[[np.zeros(0), first], np.zeros(0), [second]]]})
    found = read(tmp_path / "a.mat")
    assert holds_the_trains(found) and found.names == ("0.1", "2.0")


def test_a_block_for_each_channel(tmp_path):
    blocks = [
        f"t\tSpikes {name}\tUnit\n[ms]\t[µV]\n" + "".join(f"{1000 * t:.1f}\t{-t:.3f}\t0\n\n" for t in times)
        for name, times in ({"silent": []} | TRAINS).items()
    ]
    assert holds_the_trains(read(written(tmp_path / "a.txt", "Exported\n\n" + "\n".join(blocks))))


def test_a_unit_that_is_named_like_a_time_starts_no_block(tmp_path):
    assert read(written(tmp_path / "a.csv", "unit,time (s)\nh,0.5\nt,0.7\nh,1.5\nt,1.6\n")).names == ("h", "t")


def test_one_unit_s_trials():
    spins = np.random.default_rng(0).random((4, 50)) < 0.3
    found = kp.read_recording(spins, axes="trial,time")
    assert np.array_equal(found.spins[..., 0] == 1, spins) and "'trial,time'" in " ".join(
        kp.read_recording(spins).notes
    )
    assert kp.read_recording(cells(list(TRAINS.values())), bin_width=0.01, axes="trial").spins.shape[::2] == (2, 1)


@pytest.mark.parametrize("kind", [np.asarray, lambda values: pd.DataFrame(values, columns=list("abcd"))])
def test_amplitudes_and_codes_get_advice_that_works(kind):
    generator = np.random.default_rng(0)
    is_up = generator.random((200, 4)) < 0.2
    amplitudes = kind(is_up * generator.uniform(0.1, 3, is_up.shape))
    assert np.array_equal(followed(kp.read_recording, amplitudes).values == 1, is_up)
    with pytest.raises(kp.InputError, match="no spike times"):
        read(amplitudes, layout="columns")
    codes = kind(np.where(is_up, 2, generator.integers(-1, 2, is_up.shape)))
    assert np.array_equal(followed(kp.read_recording, codes).values == 1, is_up)
    found = kp.read_recording(codes, coding={2: 1, 1: 0, 0: 0, -1: None})
    assert np.array_equal(found.spins.isnan(), np.asarray(codes) == -1)
    with pytest.raises(kp.InputError, match="also holds -1, 1"):
        kp.read_recording(codes, coding="2=1,0=0")


@pytest.mark.filterwarnings("ignore:6 missing rows")
def test_a_diary_s_beeps_are_its_times():
    rows = [(person, day, beep, beep % 2, day % 2) for person in (7, 8) for day in (1, 2, 3) for beep in (1, 2, 4, 5)]
    found = followed(kp.read_recording, pd.DataFrame(rows, columns=["id", "day", "beep", "sad", "tired"]))
    assert found.spins.shape == (6, 5, 2) and found.spins[:, 2].isnan().all()


@pytest.mark.parametrize(
    "text",
    [
        "Time\tBehavior\tStatus\n0\tTap\tSTART\n10\tTap\tSTOP\n"
        "20\tDoor\tSTART\n30\tDoor\tSTOP\n40\tTap\tSTART\n50\tTap\tSTOP\n",
        "Start time,End time,Sensor\n{0}00,{0}10,Tap\n{0}20,{0}30,Door\n{0}40,{0}50,Tap\n",
        "Start time\t\tEnd time\tSensor\n-----\t\t---\t---\n"
        "{0}00\t{0}10\tTap\n{0}20\t{0}30\t\t\tDoor\n{0}40\t{0}50\tTap\n",
    ],
)
def test_logs_of_events(text, tmp_path):
    flips = kp.read_flips(written(tmp_path / "a.txt", text.format("2020-01-06 08:00:")), duration=60)
    assert flips.times.tolist() == [10, 20, 30, 40, 50] and flips.names == ("Door", "Tap")


def test_an_interval_of_no_length_and_a_table_on_one_line(tmp_path):
    path = written(tmp_path / "a.csv", "unit,onset,offset\na,1,3\nb,4,4\na,5,6\n")
    with pytest.warns(kp.DataWarning, match="no length"):
        assert followed(kp.read_flips, path, duration=8).times.tolist() == [1, 3, 4, 4.25, 5, 6]
    with pytest.raises(kp.InputError, match="all stand on one line"):
        read(written(path, "a\tb\t0.1\t0.2\t0.4\t0.3"))
    with pytest.warns(kp.DataWarning, match="'remark'"):
        assert list(kp.read_covariates(written(path, "time,speed,remark\n0,1,\n1,2,groomed\n"))) == ["time", "speed"]


@pytest.mark.parametrize("shift", [0.0, -0.5])
def test_asdf_counts_its_bins_from_one(shift, tmp_path):
    trains = [np.array([1.0, 2.0 + shift]), np.array([3.0, 6.0])]
    scipy.io.savemat(tmp_path / "a.mat", {"asdf": cells([*trains, 1.0, [2.0, 6.0]])})
    found = kp.read_recording(tmp_path / "a.mat", bin_width=0.001)
    assert (found.values.T == 1).tolist() == [[1, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 1]]


def test_neo_s_groups_starts_precision_and_labels():
    neo = pytest.importorskip("neo")
    block = neo.Block()
    block.groups.extend([neo.Group(name=name) for name in "AB"])
    for order in ((0, 1), (1, 0)):
        block.segments.append(neo.Segment())
        for unit in order:
            train = neo.SpikeTrain([0.05 + 0.2 * unit], units="s", t_stop=0.3)
            block.segments[-1].spiketrains.append(train)
            block.groups[unit].add(train)
    found = kp.read_recording(block, bin_width=0.1)
    assert found.names == ("A", "B") and found.spins[..., 0].tolist() == [[1, -1, -1]] * 2
    early = neo.SpikeTrain(np.array([0.1, 0.3, 0.7], "f4"), units="s", t_stop=1, dtype="f4", quality="good")
    late = neo.SpikeTrain(np.array([0.5], "f4"), units="s", t_start=0.5, t_stop=1, dtype="f4", quality="good")
    noise = neo.SpikeTrain(np.array([0.2], "f4"), units="s", t_stop=1, dtype="f4", quality="noise")
    found = kp.read_recording([early, late, noise], bin_width=0.1)
    assert found.values.T.tolist() == [[1, -1, 1, -1, -1, -1, 1], [0, 0, 0, 0, 1, -1, -1]]


def test_revisions_runs_and_unsorted_clusters(tmp_path):
    for folder, n_units in ((tmp_path / "alf", 2), (tmp_path / "alf" / "#2024-05-06#", 3)):
        folder.mkdir()
        np.save(folder / "spikes.times.npy", TRAINS["a1"])
        np.save(folder / "spikes.clusters.npy", np.arange(30) % n_units)
    with pytest.warns(kp.DataWarning, match="revision #2024-05-06#"):
        assert read(tmp_path / "alf").n_units == 3
    assert read(tmp_path / "alf" / "spikes.times.npy").n_units == 2
    for run, times in (("one", "1.5 25.5"), ("two", "45.5 55.5")):
        written(tmp_path / f"{run}-11-0.dat", "sender\ttime_ms\n1\t{}\n2\t{}\n".format(*times.split()))
    assert followed(read, tmp_path).spike_times.tolist() == [0.0015, 0.0255]
    np.save(tmp_path / "spike_times.npy", np.arange(30) * 1000)
    np.save(tmp_path / "spike_clusters.npy", np.arange(30) % 2)
    written(tmp_path / "cluster_KSLabel.tsv", "cluster_id\tKSLabel\n0\tmua\n1\tgood\n")
    written(tmp_path / "cluster_group.tsv", "cluster_id\tgroup\n0\tunsorted\n1\tunsorted\n")
    assert read(tmp_path, sample_rate=30000, labels="good").names == ("1",)


def test_spikeinterface_states_its_sample_rate(tmp_path):
    spikes = {"spike_indexes_seg0": [300, 900, 1500], "spike_labels_seg0": [7, 5, 7]}
    np.savez(tmp_path / "a.npz", unit_ids=[5, 7], num_segment=[1], sampling_frequency=[30000.0], **spikes)
    assert {name: list(times) for name, times in read(tmp_path / "a.npz").spike_trains().items()} == {
        "5": [0.03],
        "7": [0.01, 0.05],
    }


@pytest.mark.parametrize("name", ["Zelle ä", "µ1", "Nº 5 – é"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
def test_short_files_in_each_encoding(name, encoding, tmp_path):
    for n_rows in (2, 3, 40):
        text = "unit,time\n" + "".join(f"{name if k % 2 else 'b'},{k + 0.5}\n" for k in range(n_rows))
        given = encoding if encoding.endswith(("-le", "-be")) else None  # these write no byte-order mark
        assert set(read(written(tmp_path / "a.csv", text, encoding), encoding=given).names) == {name, "b"}


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.set_index(["source", "target"]),
        lambda table: table.rename(columns={"coupling": "1/2", "source": "", "target": "index"}),
        lambda table: table.set_axis(range(4), axis=1),
        lambda table: table.set_index("significant"),
        lambda table: table.set_axis(pd.MultiIndex.from_product([["x", "y"], ["a", "b"]]), axis=1),
    ],
)
def test_any_table_comes_back_as_it_was_saved(change, tmp_path):
    columns = {
        "source": list("abc"),
        "target": list("bca"),
        "coupling": [0.1, 0.2, 0.3],
        "significant": [True, False, True],
    }
    table = change(pd.DataFrame(columns))
    kp.save(table, tmp_path / "table.nc")
    pd.testing.assert_frame_equal(
        kp.load(tmp_path / "table.nc"), table, check_index_type=False, check_names=table.index.name is not None
    )
