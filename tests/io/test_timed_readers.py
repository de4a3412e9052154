"""Tables of flips and of traces."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import kinising_ppl as kp

NAN = np.nan


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "data.csv").write_text(text.replace("|", "\n") + "\n")
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,unit,state|0,a,-1|0,b,1|0.5,a,1|1,b,-1|1.5,a,-1", {}),
        ("unit;new state;time (ms)|a;off;1500|a;on;500|b;off;1000", {}),
        ("t,channel,value|0,a,0|0,b,1|0.25,a,0|0.5,a,1|0.5,a,1|1,b,0|1.5,a,0", {}),
        ("0.5,a,1|1.0,b,0|1.5,a,0", {}),
        ("unit,onset,offset|a,0.5,1.2|a,1.2,1.5|b,0,1", {}),
        ("a,0.5,1.5|b,0,1.0", {}),
        ("neuron,start_ms,stop_ms,note|a,100500,101500,x|b,100000,101000,y", {"start": 100, "ignore_columns": "note"}),
        (
            "id,start,end|a,2024-03-01 23:59:59.5,2024-03-02 00:00:00.5|b,2024-03-01 23:59:59.0,2024-03-02 00:00:00.0",
            {},
        ),
    ],
)
def test_changes_and_intervals_give_the_same_flips(text, options, written):
    flips = kp.read_flips(written(text), duration=2.0, **options)
    assert (flips.names, flips.first_state.tolist(), flips.duration) == (("a", "b"), [-1, 1], 2.0)
    assert (flips.times.tolist(), flips.flipped.tolist()) == ([0.5, 1.0, 1.5], [0, 1, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,unit,state|1,a,1|1,b,1|2,a,0", "ties='spread'"),
        ("time,unit,state|1,a,1|1,a,0", "two states at time 1"),
        ("time,unit,state|1,a,2", "Line 2.*a state"),
        ("time,unit,state,room|1,a,1,x|2,a,0,y", "'room' varies"),
        ("time,unit,state|1000,a,1|1001,a,0|1002,a,1", "start="),
        ("unit,onset,offset|a,1,3|a,2,4", "overlap at time 2"),
        ("unit,onset,offset|a,3,1", "an offset after its onset"),
        ("unit,onset,offset|a,3,", "a time"),
        ("time,unit|1,a", "Flips need the columns"),
    ],
)
def test_doubtful_flips_are_refused(text, message, written):
    with pytest.raises(kp.InputError, match=message):
        kp.read_flips(written(text))


def test_ties_are_spread_within_the_clocks_step_in_no_fixed_order(written):
    path = written("time,unit,state|" + "|".join(f"{t},{unit},{t % 2}" for t in range(1, 201) for unit in "ab"))
    with pytest.warns(kp.DataWarning, match="random order"):
        flips = kp.read_flips(path, ties="spread")
    assert (flips.times.diff() > 0).all() and (flips.times.ceil() - flips.times).max() < 0.5
    assert abs(flips.flipped[::2].double().mean() - 0.5) < 4 * 0.5 / 200**0.5


@pytest.mark.parametrize("n_trials", [None, 12])
def test_exported_data_reads_back_with_its_gaps(n_trials, tmp_path):
    for network, read in (
        (kp.Glauber.random(3, seed=0), kp.read_flips),
        (kp.SoftSpins.random(3, seed=0), kp.read_traces),
    ):
        data = network.replace(names=["=x", "y", "é"]).simulate(6.0, n_trials=n_trials, seed=0)
        data = kp.hide(kp.hide(data, "y", during=(1.0, 2.5)), "é")
        kp.export_csv(data, tmp_path / "data.csv")
        pd.testing.assert_frame_equal(read(tmp_path / "data.csv").to_dataframe(), data.to_dataframe(), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,a,b|0,0.5,|0.5,0,-2|1,1.5,3", {}),
        ("b0;a;b;Zeit (ms)|x;1,5;3;1000|y;0,5;NaN;0|z;0;-2;500", {"ignore_columns": "b0"}),
        (",a,b|0,0.5,NA|1,0,-2|2,1.5,3", {"sample_rate": 2}),
        ("frame,a,b|0,0.5,|2,0,-2|4,1.5,3", {"step": 0.25}),
        ("time,channel,voltage|0,a,0.5|0.5,b,-2|0.5,a,0|1,a,1.5|1,b,3", {}),
    ],
)
def test_wide_and_long_tables_give_the_same_traces(text, options, written):
    traces = kp.read_traces(written(text), **options)
    assert traces.names == ("a", "b") and traces.times.tolist() == [0, 0.5, 1]
    np.testing.assert_array_equal(traces.values, [[0.5, NAN], [0, -2], [1.5, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b|1.5,2.5", "step= or sample_rate="),
        ("time,a|0,1.5|0,2.5", "comes twice"),
        ("time,a|0,1.5|1,high", "Line 3"),
        ("|".join(f"{t / 10},{(-1.5) ** t}" for t in range(12)), "like a clock"),
    ],
)
def test_doubtful_traces_are_refused(text, message, written):
    with pytest.raises(kp.InputError, match=message):
        kp.read_traces(written(text))


def test_arrays_need_their_axes_unless_time_is_plainly_first(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 20, 3))
    savemat(tmp_path / "data.mat", {"wide": values[0].T, "cube": values.transpose(2, 1, 0)})
    np.save(tmp_path / "data.npy", values[0])
    np.testing.assert_array_equal(kp.read_traces(tmp_path / "data.npy", step=0.1).values, values[0])
    for options, message in (({}, "variable="), ({"variable": "wide"}, "axes=")):
        with pytest.raises(kp.InputError, match=message):
            kp.read_traces(tmp_path / "data.mat", step=0.1, **options)
    found = kp.read_traces(tmp_path / "data.mat", step=0.1, variable="cube", axes="unit,time,trial")
    np.testing.assert_array_equal(found.values, values)


def test_names_that_look_alike_and_columns_of_remarks_are_warned_of(written):
    with pytest.warns(kp.DataWarning, match="Gate, gate. differ only"):
        assert kp.read_flips(written("time,unit,state|0.5,Gate,1|1.5,gate.,0")).n_spins == 2
    with pytest.warns(kp.DataWarning, match="Left out column 'remark'"):
        assert kp.read_traces(written("time,a,remark|0,1.5,fine|0.5,2.5,moved")).names == ("a",)
