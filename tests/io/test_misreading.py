"""Whatever is left out of a file is shown not to matter. Otherwise it is used, or asked about."""

import datetime
import gzip
import io
import struct
import tracemalloc
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from layouts import cells, new_nwb, save_nwb, write_v73
from scipy import sparse

import kinising_ppl as kp
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables import long_text

pytestmark = pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")

_generator = np.random.default_rng(1)
TIMES = np.sort(_generator.choice(np.arange(1, 6000), 400, replace=False)) / 1000
UNITS = _generator.integers(0, 3, 400)
HALVES = _generator.integers(1, 3, 400)  # a label that changes from spike to spike
LIST = pd.DataFrame({"unit": UNITS, "time": TIMES})
BINS = (_generator.random((60, 3)) < 0.4).astype(int)


def read(source, **options):
    return kp.read_recording(source, bin_width=0.01, **options)


def counts(recording):
    """The spikes of each unit in each trial."""
    return [[len(times) for times in recording.spike_trains(trial).values()] for trial in range(recording.n_trials)]


def ones(recording):
    return (np.asarray(recording.spins) + 1) / 2


BY_UNIT = [np.bincount(UNITS).tolist()]
BY_HALF = [np.bincount(UNITS[half == HALVES]).tolist() for half in (1, 2)]


@pytest.mark.parametrize(
    "column",
    [
        {"site": 7},
        {"area": np.where(UNITS == 0, "V1", "V2")},
        {"channel": 10 + UNITS // 2},
        {"size": _generator.normal(size=400)},
        {"amplitude": _generator.integers(50, 55, 400)},
        {"line": np.arange(400)},
        {"state": np.where(TIMES % 2 < 1, "run", "rest")},
        {"remark": ["odd shape", "check"] + [None] * 398},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_spare_column_that_cannot_tell_rows_apart_is_left_out(column):
    assert counts(read(LIST.assign(**column))) == BY_UNIT


@pytest.mark.parametrize("name", ["contrast", "drug", "mouse", "good", "batch"])
@pytest.mark.parametrize("values", [HALVES, HALVES / 4, HALVES - 1, np.where(HALVES == 1, "a", "b")], ids=range(4))
def test_one_that_can_is_asked_about_and_each_answer_works(name, values):
    table = LIST.assign(**{name: values})
    with pytest.raises(
        kp.InputError, match=f"trial_column='{name}'.*unit_column='{name},unit'.*ignore_columns='{name}'"
    ):
        read(table)
    assert counts(read(table, trial_column=name)) == BY_HALF
    assert counts(read(table, unit_column=f"{name},unit")) == [BY_HALF[0] + BY_HALF[1]]
    assert counts(read(table, ignore_columns=name)) == BY_UNIT


def test_sessions_are_trials_unless_their_units_differ():
    assert counts(read(LIST.assign(session=HALVES))) == BY_HALF
    assert read(LIST.assign(session=HALVES, trial=TIMES > 3)).n_trials == 4
    with pytest.raises(kp.InputError, match="session"):
        read(LIST.assign(session=UNITS > 0))


def test_a_channel_is_part_of_the_unit_only_where_the_numbers_start_again():
    assert read(LIST.assign(channel=HALVES)).names == ("1/0", "1/1", "1/2", "2/0", "2/1", "2/2")
    drifting = LIST.assign(channel=4 * UNITS + HALVES)
    with pytest.raises(kp.InputError, match="ignore_columns='channel'"):
        read(drifting)
    assert counts(read(drifting, ignore_columns="channel")) == BY_UNIT


def test_no_spare_column_becomes_the_unit():
    table = pd.DataFrame({"level": HALVES, "time": TIMES})
    with pytest.raises(kp.InputError, match="unit_column='level'"):
        read(table)
    assert np.shape(counts(read(table, unit_column="level"))) == (1, 2)
    assert counts(read(table, unit_column="LEVEL")) == counts(read(table, unit_column="level"))
    assert np.shape(counts(read(table, trial_column="level"))) == (2, 1)
    assert counts(read(pd.DataFrame({"amplitude": HALVES, "time": TIMES}))) == [[400]]


@pytest.mark.parametrize("flag", ["spike", "value"])
def test_a_long_table_with_zeros_is_bins(flag):
    wide = pd.DataFrame(BINS, columns=list("abc")).assign(time=np.arange(60) / 100)
    table = wide.melt("time", var_name="neuron", value_name=flag).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(ones(read(table)), BINS)


def test_a_flag_that_says_no_spike_removes_the_row():
    assert counts(read(LIST.assign(spike=2 - HALVES))) == BY_HALF[:1]


@pytest.mark.parametrize("name", ["id", "session", "participant"])
@pytest.mark.parametrize("clock", [{}, {"time": np.tile(np.arange(30), 2)}], ids=["rows", "times"])
def test_a_table_of_spins_is_cut_where_the_person_or_session_changes(name, clock):
    table = pd.DataFrame({name: np.repeat([1, 2], 30), **clock, **dict(zip("abc", BINS.T, strict=True))})
    np.testing.assert_array_equal(ones(kp.read_recording(table)), BINS.reshape(2, 30, 3))


@pytest.mark.parametrize("labels", [["x", "y"], [3, 4]])
def test_other_blocks_in_a_table_of_spins_are_asked_about(labels):
    table = pd.DataFrame(BINS, columns=list("abc")).assign(part=np.repeat(labels, 30))
    with pytest.raises(kp.InputError, match="trial_column='part'.*ignore_columns='part'"):
        kp.read_recording(table)
    assert kp.read_recording(table, trial_column="part").n_trials == 2
    np.testing.assert_array_equal(ones(kp.read_recording(table, ignore_columns="part")), BINS)


def test_arrays_beside_the_chosen_one_are_heeded(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, times=TIMES, ids=UNITS)
    assert counts(read(path, variable="times")) == BY_UNIT
    np.savez(path, times=TIMES, ids=UNITS, trials=HALVES)
    assert counts(read(path)) == BY_HALF
    np.savez(path, st=TIMES, who=UNITS)
    with pytest.raises(kp.InputError, match="unit_column='who'"):
        read(path, variable="st")
    assert counts(read(path, variable="st", unit_column="who")) == BY_UNIT
    np.savez(path, raster=BINS, trial=np.repeat([1, 2], 30))
    np.testing.assert_array_equal(ones(read(path, variable="raster")), BINS.reshape(2, 30, 3))


def test_times_that_start_again_are_not_one_unit():
    joined = TIMES[np.argsort(UNITS, kind="stable")]
    with pytest.raises(kp.InputError, match="start again 2.*unit_column=False"):
        read(joined)
    assert counts(read(joined, unit_column=False)) == [[400]]


def test_a_dict_of_columns_is_a_table():
    assert counts(read({"senders": UNITS, "times": TIMES})) == BY_UNIT


@pytest.mark.parametrize("variable", [None, "spike", "spike.time"])
def test_fieldtrip_keeps_its_trials_even_an_empty_one(variable, tmp_path):
    spike = {
        "label": cells(["p", "q", "r"]),
        "time": cells([TIMES[unit == UNITS] - 1 for unit in range(3)]),
        "trial": cells([2.0 * HALVES[unit == UNITS] - 1 for unit in range(3)]),
        "timestamp": cells([1e6 * TIMES[unit == UNITS] for unit in range(3)]),
        "trialtime": np.array([[-1.0, 5.0], [-1.0, 2.0], [-1.0, 5.0]]),
    }
    scipy.io.savemat(tmp_path / "a.mat", {"spike": spike})
    found = read(tmp_path / "a.mat", variable=variable)
    assert counts(found) == [BY_HALF[0], [0, 0, 0], BY_HALF[1]] and found.names == ("p", "q", "r")
    assert np.diff(found.starts).tolist() == [600, 300, 600] and found.row_times[0] == -1


def test_cells_of_trial_numbers_beside_cells_of_times_are_used(tmp_path):
    by_unit = {
        name: cells([values[unit == UNITS] for unit in range(3)]) for name, values in (("st", TIMES), ("trial", HALVES))
    }
    scipy.io.savemat(tmp_path / "a.mat", by_unit | {"names": cells(["p", "q", "r"])})
    found = read(tmp_path / "a.mat", variable="st")
    assert counts(found) == BY_HALF and found.names == ("p", "q", "r")


def test_nested_cells_may_be_units_and_trials(tmp_path):
    nested = cells([cells([TIMES[(unit == UNITS) & (half == HALVES)] for half in (1, 2)]) for unit in range(3)])
    scipy.io.savemat(tmp_path / "a.mat", {"spikes": nested})
    with pytest.raises(kp.InputError, match="nested.*'unit,trial'"):
        read(tmp_path / "a.mat")
    assert counts(read(tmp_path / "a.mat", axes="unit,trial")) == BY_HALF


def test_cells_and_tables_of_bins_or_counts(tmp_path):
    many = BINS * _generator.integers(1, 4, BINS.shape)
    scipy.io.savemat(tmp_path / "a.mat", {"raster": cells(list(BINS.T.astype(float)))})
    pd.DataFrame(many, columns=list("abc")).to_csv(tmp_path / "a.csv", index=False)
    for source in (tmp_path / "a.mat", tmp_path / "a.csv", dict(zip("abc", many.T, strict=True))):
        np.testing.assert_array_equal(ones(kp.read_recording(source)), BINS)


@pytest.mark.parametrize("names", [False, True])
def test_a_table_with_time_along_its_rows_is_asked_about(names, tmp_path):
    pd.DataFrame(BINS.T, pd.Index(list("abc"), name="neuron")).to_csv(tmp_path / "a.csv", header=names, index=names)
    with pytest.raises(kp.InputError, match="axes='unit,time'"):
        kp.read_recording(tmp_path / "a.csv")
    found = kp.read_recording(tmp_path / "a.csv", axes="unit,time")
    np.testing.assert_array_equal(ones(found), BINS)
    assert found.names == (tuple("abc") if names else None)


def test_letters_for_yes_and_no_under_a_header(tmp_path):
    (tmp_path / "a.csv").write_text("first one,second one\ny,n\nn,?\ny,y\n")
    np.testing.assert_array_equal(ones(kp.read_recording(tmp_path / "a.csv")), [[1, 0], [0, np.nan], [1, 1]])


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
def test_every_sparse_format(kind, tmp_path):
    matrix = sparse.coo_array(BINS).asformat(kind)
    np.testing.assert_array_equal(ones(kp.read_recording(matrix)), BINS)
    if kind not in ("lil", "dok"):
        sparse.save_npz(tmp_path / "a.npz", matrix)
        np.testing.assert_array_equal(ones(kp.read_recording(tmp_path / "a.npz")), BINS)


def test_neo_keeps_its_units_bounds_and_segments():
    import neo
    import quantities as pq

    def train(times, name, stop=6.0):
        return neo.SpikeTrain(times * 1000 * pq.ms, t_stop=stop * pq.s, name=name)

    trains = [train(TIMES[unit == UNITS], name) for unit, name in enumerate("pqr")]
    for source in (trains, dict(zip("pqr", trains, strict=True)), {t.name: t.times.rescale("us") for t in trains}):
        found = kp.read_recording(source, bin_width=10 * pq.ms)
        np.testing.assert_array_equal(found.spins, read(LIST).spins)
        assert found.names == ("p", "q", "r")
    short = read([trains[0], train(np.array([0.5]), "s", stop=1.0)], trials=[[0 * pq.s, 2000 * pq.ms]])
    assert short.spins[0].isnan().sum(0).tolist() == [0, 100]
    block = neo.Block()
    for half in (1, 2):
        block.segments.append(neo.Segment())
        for unit in [0, 1, 2] if half == 1 else [2, 0, 1]:
            block.segments[-1].spiketrains.append(train(TIMES[(unit == UNITS) & (half == HALVES)], "pqr"[unit]))
    assert counts(read(block)) == counts(read([block])) == BY_HALF
    assert counts(read(block.segments[0])) == BY_HALF[:1]
    with pytest.raises(kp.InputError, match="some have none"):
        read({"p": trains[0], "q": [0.5]})


def test_pynapple_time_outside_the_support_is_a_gap_and_touching_intervals_lose_nothing():
    import pynapple as nap

    group = nap.TsGroup({unit: nap.Ts(TIMES[unit == UNITS]) for unit in range(3)}, time_support=nap.IntervalSet(0, 6))
    part = group.restrict(nap.IntervalSet([1, 4], [3, 5]))
    for source in (part, {key: part[key] for key in part}):
        gaps = read(source, trials=[(0, 6)]).spins[0].isnan().all(1).numpy()
        np.testing.assert_array_equal(gaps, np.repeat([1, 0, 0, 1, 0, 1], 100))
    with pytest.warns(UserWarning, match="1 microsecond"):
        touching = nap.IntervalSet([0, 2, 4], [2, 4, 6])
    assert read(group, trials=touching).spins.shape == (3, 200, 3)
    assert not read(group.restrict(touching)).spins.isnan().any()
    binned = kp.read_recording(part.count(0.01))
    assert np.diff(binned.starts).tolist() == [200, 100] and binned.row_times[0] == pytest.approx(1.0)
    np.testing.assert_array_equal(binned.values > 0, part.count(0.01).values > 0)


def test_one_sort_reads_the_same_as_a_folder_and_as_nwb(tmp_path):
    names, labels, file = [4, 17, 30], ["good", "noise", ""], new_nwb()
    for column in ("unit_name", "quality", "KSLabel"):
        file.add_unit_column(column, column)
    for unit in range(3):
        file.add_unit(
            spike_times=TIMES[unit == UNITS], unit_name=str(names[unit]), quality=labels[unit], KSLabel="good"
        )
    save_nwb(tmp_path / "a.nwb", file)
    np.save(tmp_path / "spike_times.npy", np.round(1000 * TIMES))
    np.save(tmp_path / "spike_clusters.npy", np.take(names, UNITS))
    (tmp_path / "params.py").write_text("sample_rate = 1000")
    (tmp_path / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n4\tgood\n17\tgood\n30\tgood\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n4\tgood\n17\tnoise\n")
    for wanted, kept in ((None, ("4", "30")), ("good", ("4",))):
        folder, nwb = (read(source, labels=wanted) for source in (tmp_path, tmp_path / "a.nwb"))
        assert folder.names == nwb.names == kept
        np.testing.assert_array_equal(folder.spins, nwb.spins)


def test_nwb_in_milliseconds_and_with_an_open_invalid_interval(tmp_path):
    file = new_nwb()
    file.add_unit(spike_times=1000 * TIMES[::10] + 0.5)
    file.add_invalid_time_interval(5000.0, np.nan)
    save_nwb(tmp_path / "a.nwb", file)
    with pytest.warns(kp.DataWarning, match="time_unit='ms'"):
        kp.read_recording(tmp_path / "a.nwb", bin_width=1)
    found = read(tmp_path / "a.nwb", time_unit="ms")
    np.testing.assert_array_equal(found.spins[:, 0].isnan(), found.row_times > 4.999)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name):
    """A MATLAB string, as version 7 stores it: a reference into a workspace that only MATLAB reads."""
    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    parts = [element(6, struct.pack("<II", 17, 0)), element(1, name), element(1, b"MCOS"), element(1, b"string")]
    return element(14, b"".join(parts) + element(14, reference))


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_do_not_spoil_the_rest_of_a_file(compressed, tmp_path):
    content = io.BytesIO()
    scipy.io.savemat(content, {"raster": BINS}, do_compression=compressed)
    header, raster = content.getvalue()[:128], content.getvalue()[128:]
    objects = [matlab_object(name) for name in (b"subject", b"when")]
    if compressed:
        objects = [struct.pack("<II", 15, len(packed)) + packed for packed in map(zlib.compress, objects)]
    (tmp_path / "a.mat").write_bytes(header + objects[0] + raster + objects[1])
    write_v73(tmp_path / "b.mat", {"raster": BINS, "subject": np.arange(6), "handle": {"type": "anonymous"}})
    with h5py.File(tmp_path / "b.mat", "r+") as file:
        file["subject"].attrs["MATLAB_object_decode"] = 3
        file["handle"].attrs["MATLAB_class"] = np.bytes_("function_handle")
    for name in ("a.mat", "b.mat"):
        found = kp.read_recording(tmp_path / name)
        np.testing.assert_array_equal(ones(found), BINS)
        assert "'subject'" in " ".join(found.notes)


def workbook(path, rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [["a", "b", "c"], *BINS.tolist()]
    with pytest.raises(kp.InputError, match="B3 holds a formula"):
        kp.read_recording(workbook(tmp_path / "a.xlsx", rows, B3="=A3"))
    with pytest.raises(kp.InputError, match="XFD100000"):
        kp.read_recording(workbook(tmp_path / "a.xlsx", rows, XFD100000="note"))
    np.testing.assert_array_equal(ones(kp.read_recording(workbook(tmp_path / "a.xlsx", rows, XFD100000=" "))), BINS)
    timed = [["time", *rows[0]]] + [[datetime.timedelta(hours=hour), *row] for hour, row in enumerate(rows[1:])]
    found = kp.read_recording(workbook(tmp_path / "a.xlsx", timed))
    assert found.bin_width == 3600 and np.array_equal(ones(found), BINS)


def test_names_with_line_ends_and_spaces_survive_csv(tmp_path):
    names = ("a\rb", "c\nd", "e\r\nf", "\rg", "h ", "'i '", 'j"k', "session", "7")
    spins = np.tile(BINS, 3)
    kp.export_csv(kp.Recording(spins, names=names), tmp_path / "a.csv")
    found = kp.read_recording(tmp_path / "a.csv")
    assert found.names == names and np.array_equal(ones(found), spins)


def test_only_the_wanted_variable_is_loaded(tmp_path):
    large = np.random.default_rng(0).integers(0, 100, (1500, 1500)).astype(float)
    np.savez_compressed(tmp_path / "a.npz", spikes=BINS, lfp=large)
    scipy.io.savemat(tmp_path / "a.mat", {"lfp": large, "other": {"lfp": large}, "spikes": BINS}, do_compression=True)
    write_v73(tmp_path / "b.mat", {"lfp": large, "spikes": BINS})
    for name in ("a.npz", "a.mat", "b.mat"):
        tracemalloc.start()
        found = kp.read_recording(tmp_path / name, variable="spikes")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert np.array_equal(ones(found), BINS) and peak < large.nbytes / 4


def test_a_gzip_does_not_escape_the_memory_limit(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"a,b,c\n" + b"0,1,0\n1,0,0\n" * 10**6))
    monkeypatch.setenv("KINISING_MEMORY_GB", "0.02")
    with pytest.raises(kp.InputError, match="above the limit"):
        kp.read_recording(tmp_path / "a.csv.gz")


LONG = pd.DataFrame({"unit": np.tile(["3.1", "3.10", "x"], 1000), "time": _generator.random(3000) * 9}).to_csv(
    index=False
)


def in_the_middle(line):
    lines = LONG.split("\n")
    return "\n".join([*lines[:1500], line, *lines[1500:]])


@pytest.mark.parametrize(
    ("text", "is_regular"),
    [
        (LONG, True),
        ("Mouse 4\n\n" + LONG.replace("\n", "\r\n") + "\nExported today\n", True),
        (LONG.replace(",", ";").replace(".", ","), True),
        (LONG.replace(",", "  "), True),
        (pd.DataFrame(np.tile(BINS, (40, 1)), columns=list("abc")).to_csv(), True),
        (in_the_middle(""), True),
        *[(in_the_middle(line), False) for line in ("unit,time", "x", "x,1.5,2", "x,soon", "# x,1.5", ",")],
    ],
    ids=range(12),
)
def test_pandas_and_the_plain_parser_agree(text, is_regular, tmp_path, monkeypatch):
    def outcome():
        try:
            found = read(tmp_path / "a.csv")
        except kp.InputError as error:
            return str(error)
        return found.names, found.values.tolist(), None if found.spike_times is None else found.spike_times.tolist()

    (tmp_path / "a.csv").write_bytes(text.encode())
    plain = outcome()
    monkeypatch.setattr(long_text, "_LONG", 0)
    assert outcome() == plain
    assert (long_text.read_long_text(text.encode(), "a", Reading({})) is not None) == is_regular


def test_spike_times_follow_select_split_hide_and_storage(tmp_path):
    def expected(unit, start, stop):
        return TIMES[(unit == UNITS) & (start <= TIMES) & (stop > TIMES)].tolist()

    whole = read(LIST, trials=[(0, 2), (1, 4)]).with_inputs(np.ones((300, 1)))
    kp.save(whole.select(units=["2", "0"], trials=[1, 0, 1], steps=slice(50, 150)), tmp_path / "a.nc")
    part = kp.load(tmp_path / "a.nc")
    assert [part.spike_trains(trial)["2"].tolist() for trial in range(3)] == [
        expected(2, *b) for b in [(1.5, 2.5), (0.5, 1.5), (1.5, 2.5)]
    ]
    assert whole.split(0.5, by="time")[1].spike_trains(1)["1"].tolist() == expected(1, 2.5, 4)
    assert counts(kp.hide(whole, ["1"]))[0] == [len(expected(0, 0, 2)), 0, len(expected(2, 0, 2))]
    with pytest.raises(kp.InputError, match="bins alone"):
        kp.shuffle_trials(part).spike_trains(0)


def test_a_column_that_runs_out_early_keeps_its_spikes(tmp_path):
    lines = [f"{time}\t{time + 0.0005}" if row < 5 else f"{time}" for row, time in enumerate(TIMES[:40])]
    (tmp_path / "a.tsv").write_text("\n".join(["left\tright", *lines]))
    trains = kp.read_recording(tmp_path / "a.tsv", bin_width=0.01).spike_trains()
    assert {name: len(train) for name, train in trains.items()} == {"left": 40, "right": 5}


def test_numbers_that_rise_both_ways_are_asked_about(tmp_path):
    (tmp_path / "a.txt").write_text("0.3 5.2\n3.5 6.1\n")
    with pytest.raises(kp.InputError, match="layout="):
        kp.read_recording(tmp_path / "a.txt", bin_width=0.01)
    trains = kp.read_recording(tmp_path / "a.txt", bin_width=0.01, layout="rows").spike_trains()
    assert [train.tolist() for train in trains.values()] == [[0.3, 5.2], [3.5, 6.1]]


def test_text_around_the_lines_of_units_is_no_unit(tmp_path):
    (tmp_path / "a.csv").write_text("```csv\nmute\na,0.1,0.5,0.9,1.5\nb,0.2,0.7\nTotal,6\n```\n")
    trains = kp.read_recording(tmp_path / "a.csv", bin_width=0.01).spike_trains()
    assert {name: len(train) for name, train in trains.items()} == {"mute": 0, "a": 4, "b": 2}


@pytest.mark.parametrize("names", ["abf", "aft", "mny"])
def test_a_run_of_a_unit_named_like_a_truth_value_does_not_hide_the_header(names, tmp_path):
    lines = [
        f"{name},{0.013 + 0.1 * spike:.3f}"
        for name, count in zip(names, (70, 70, 400), strict=True)
        for spike in range(count)
    ]
    (tmp_path / "spikes.csv").write_text("\n".join(["cell,time_s", *lines]))
    recording = kp.read_recording(tmp_path / "spikes.csv", bin_width=0.05)
    assert recording.names == tuple(names) and (recording.values == 1).sum(0).tolist() == [70, 70, 400]
