import json

import numpy as np
import pandas as pd
import pytest
from changes import contrast, two_conditions
from references import command
from scipy import stats

import kinising_ppl as kp


def test_the_test_of_one_pair_is_that_of_the_odds_ratios_in_two_tables():
    networks = [kp.KineticIsing([[0, 0], [coupling, 0]], [-0.3, -0.5]) for coupling in (0.1, 0.2)]
    data = {name: network.simulate(4000, seed=name).numpy() for name, network in enumerate(networks)}
    row = kp.compare_conditions(data, mask=[[0, 0], [1, 0]], seed=0).edges.iloc[0]
    tables = [pd.crosstab(spins[:-1, 0], spins[1:, 1]).to_numpy() for spins in data.values()]
    first, second = (np.log(table[0, 0] * table[1, 1] / table[0, 1] / table[1, 0]) / 4 for table in tables)
    error = np.sqrt(sum((1 / table).sum() for table in tables)) / 4  # Woolf's
    assert (row.difference, row.standard_error) == pytest.approx((second - first, error), rel=2e-3)
    assert stats.norm.isf(row.p_value / 2) == pytest.approx((second - first) / error, rel=0.02)


@pytest.mark.slow
def test_other_rates_and_lengths_are_no_change():
    n_calls = sum(contrast("parallel", 0, 7, 0.0, 1000 + seed)["any"] for seed in range(10))
    assert n_calls <= stats.binom.ppf(0.999, 10, 0.05)


@pytest.mark.parametrize(
    "family, n_hidden, change",
    [
        ("parallel", 0, 0.2),
        pytest.param("parallel", 1, 0.25, marks=pytest.mark.slow),
        pytest.param("Glauber", 0, 0.5, marks=pytest.mark.slow),
        pytest.param("soft", 0, 0.9, marks=pytest.mark.slow),
    ],
)
def test_one_change_among_many_is_found(family, n_hidden, change):
    found = kp.compare_conditions(two_conditions(family, n_hidden, 1, change, 1000), n_hidden, seed=0)
    surest = found.summary().iloc[0]
    assert (surest.source, surest.target, surest.significant) == (0, 1, True) and found.p_value == surest.q_value
    assert abs(surest.difference - change) < 3.3 * surest.standard_error


def test_a_change_at_a_later_lag_is_found_and_a_silent_unit_is_not_tested():
    def spins(weight, seed):
        filters = np.zeros((3, 3, 4))
        filters[1, 0, 1:] = weight
        return kp.KineticIsing.from_filters(filters, [-1, -1, -30 if weight else -1]).simulate(6000, seed=seed)[1:]

    with pytest.warns(kp.DataWarning):
        edges = kp.compare_conditions({"a": spins(0, 0), "b": spins(0.15, 1)}, lags=4, seed=0).edges
    assert edges.significant.tolist() == [True] + [False] * 5 and edges.p_value.count() == 2
    assert abs(edges.total_difference[0] - 0.45) < 3.3 * edges.total_error[0]


@pytest.fixture(scope="module")
def recording():
    return kp.Recording(
        kp.KineticIsing.random(3, seed=0).simulate(899, seed=0), names=["a", "$x^$", "<b>"], bin_width=0.1
    )


def test_epochs_and_names_give_what_plain_cutting_does(recording):
    parts = [recording.select(steps=slice(first, first + 300)) for first in (0, 300, 600)]
    by_hand = kp.compare_conditions({"x": parts[0], "y": parts[1].select(units=[2, 0, 1]), "z": parts[2]}, seed=0)
    by_epochs = kp.compare_conditions(recording, epochs={"x": (0, 30), "y": (30, 60), "z": [(60, 90)]}, seed=0)
    pd.testing.assert_frame_equal(by_hand.edges, by_epochs.edges)
    assert by_hand.edges.condition.tolist() == ["y"] * 6 + ["z"] * 6
    flips = kp.Glauber.random(2, seed=0).simulate(600.0, seed=0)
    found = kp.compare_conditions(flips, epochs={"x": [(0, 100), (400, 700)], "y": (100, 400)}, seed=0)
    assert [fit.data.total_duration for fit in found.fits.values()] == [300, 300]


@pytest.mark.parametrize(
    "epochs, words",
    [
        ({"x": (0, 30)}, "two or more"),
        ({"x": (0, 40), "y": (30, 60)}, "overlaps that of 'y'"),
        ({"x": (0, 40), "y": (60, 50)}, "must stop later"),
        ({"x": (0, 40), "y": [(50, 60), (5000, 6000)]}, "holds no step.*from 0 to 90"),
        ({"x": (0, 40), "y": (50, 60, 70)}, "a start and a stop"),
        ({"x": (0, 40), "y": (50, np.nan)}, "epochs of 'y'"),
    ],
)
def test_bad_epochs_are_refused(recording, epochs, words):
    with pytest.raises(kp.InputError, match=words):
        kp.compare_conditions(recording, epochs=epochs)


def test_conditions_that_do_not_match_are_refused(recording):
    others = {
        "only 'x' has <b>": recording.select(units=[0, 1]),
        "have none": recording.spins,
        "bin width": kp.Recording(recording, bin_width=0.2),
        "seen in only one": kp.hide(recording, [0]),
        "one family": kp.Glauber.random(3, seed=0).simulate(5.0, seed=0),
    }
    for words, other in others.items():
        with pytest.raises(kp.InputError, match=words):
            kp.compare_conditions({"x": recording, "y": other})


@pytest.mark.parametrize(
    "text",
    [
        "condition,start,stop\nrun,0,30.5\nrest,30.5,60\nrun,60,90",
        "My epochs\n\nStart;End;Label\n0;30,5;run\n\n30,5;60;rest\n60;90;RUN\n",
        "epoch\tcondition\tonset (ms)\toffset (ms)\n1\trun\t0\t30500\n2\trest\t30500\t60000\n3\trun\t60000\t90000",
    ],
)
def test_a_table_of_epochs_as_people_save_it(text, tmp_path):
    (tmp_path / "epochs.csv").write_text(text)
    found = {name: rows.tolist() for name, rows in kp.read_epochs(tmp_path / "epochs.csv").items()}
    assert found == {"run": [[0, 30.5], [60, 90]], "rest": [[30.5, 60]]}


@pytest.mark.parametrize(
    "text, words",
    [
        ("start,stop\n0,1\n1,2", "no column can name"),
        ("condition,start,duration\na,0,1\nb,1,2", "the start and the stop"),
        ("condition,start,stop\na,0,1\nb,3,2", "Line 3.*after the start"),
        ("condition,start,stop\na,0,1\n,1,2", "Line 3.*name of a condition"),
    ],
)
def test_a_bad_table_names_its_fault(text, words, tmp_path):
    (tmp_path / "epochs.csv").write_text(text)
    with pytest.raises(kp.InputError, match=words):
        kp.read_epochs(tmp_path / "epochs.csv")


def test_the_command_writes_a_table_and_a_report(recording, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    kp.save(recording, "spikes.nc")
    (tmp_path / "epochs.csv").write_text("condition,start,stop\n$a^$,0,45\n<i>,45,90")
    command(["contrast", "spikes.nc", "--epochs", "epochs.csv", "--seed", "0", "--json"])
    assert json.loads(capsys.readouterr().out)["p_value"] == kp.load("contrast/contrast.nc").p_value
    page = (tmp_path / "contrast" / "contrast.html").read_text("utf-8")
    assert "&lt;i&gt;" in page and "<i>" not in page and len(pd.read_csv("contrast/differences.csv")) == 6


@pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
def test_couplings_that_one_condition_does_not_fix_are_marked_and_not_drawn():
    spikes = np.random.default_rng(0).random((4000, 3)) < 0.2
    spikes[:2000, 2] = False
    spikes[500, 2] = True
    change = kp.compare_conditions(spikes, epochs={"a": (0, 2000), "b": (2000, 4000)}, seed=0)
    edges = change.edges
    assert edges.identified.tolist() == ((edges.source != 2) & (edges.target != 2)).tolist()
    (grey,) = (line for line in kp.plot.contrast(change)[0].lines if "no change" in line.get_label())
    assert len(grey.get_xdata()) == 2
