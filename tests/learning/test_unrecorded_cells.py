"""The search for unrecorded cells, on spike times that are not from our model."""

import itertools

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import kinising_ppl as kp
from kinising_ppl.analysis.connections.cells.patterns import _terms

SECONDS = 400
DELAYS = [0.002, 0.009, 0.004, 0.012, 0.0065]


def trains_of(seed, cells=(), synapses=(), n_units=7):
    """Links are `(target, latency, transmission)`, and a synapse has its source before those."""
    generator = np.random.default_rng(seed)

    def passed(times, latency, transmission):
        times = times[generator.random(len(times)) < transmission]
        return times + latency + generator.normal(0, 0.0004, len(times))

    hidden = [np.sort(generator.uniform(0, SECONDS, 2000)) for _ in cells]
    trains = {}
    for unit in range(n_units):
        parts = [generator.uniform(0, SECONDS, 2000)]
        for times, links in zip(hidden, cells, strict=True):
            parts += [passed(times, *link) for target, *link in links if target == unit]
        parts += [passed(trains[f"u{source}"], *link) for source, target, *link in synapses if target == unit]
        trains[f"u{unit}"] = np.sort(np.concatenate(parts))
    return trains, hidden


def cell_onto(targets, delays=DELAYS):
    return [(target, delay, 0.35) for target, delay in zip(targets, delays, strict=False)]


def calls_of(trains):
    table = kp.connections(kp.fit(kp.read_recording(trains, bin_width=0.005), drift=False, seed=0))
    return table[table.connected]


def pairs_of(calls):
    return {(row.source, row.target) for row in calls.itertuples() if row.kind == "seen"}


@pytest.mark.parametrize("link", [1.0, 0.25])
def test_patterns_sum_to_one_and_have_the_right_gradient(link):
    fired = np.array(list(itertools.product([False, True], repeat=4)))
    parents = np.column_stack([np.tri(4, k=-1, dtype=bool), np.ones(4, dtype=bool)])
    point = np.append([-2, -3, -2, -3, -4], np.random.default_rng(0).uniform(0.2, 1, parents.sum()))
    terms = _terms(fired, point, parents, link)
    assert np.exp(terms.logs).sum() == pytest.approx(1)
    np.testing.assert_allclose(
        terms.scores, approx_fprime(point, lambda x: _terms(fired, x, parents, link).logs), atol=1e-5
    )


@pytest.mark.parametrize("latency", [0.003, 0.007], ids=["beside the cell's peak", "under it"])
def test_a_cell_replaces_its_false_pairs_and_a_real_synapse_stays(latency):
    calls = calls_of(trains_of(0, [cell_onto(range(5))], [(0, 1, latency, 0.15)])[0])
    assert pairs_of(calls) == {("u0", "u1")}
    rows = calls[calls.kind == "unrecorded"].sort_values("target")
    assert rows.source.tolist() == ["unrecorded 1"] * 5
    np.testing.assert_allclose(rows.latency, DELAYS, atol=0.0002)
    assert (abs(rows.transmission - 0.35) < rows.transmission_upper - rows.transmission_lower).all()


@pytest.mark.slow
def test_its_spikes_are_on_the_recordings_clock_and_their_probabilities_hold(tmp_path):
    trains, (true,) = trains_of(1, [cell_onto(range(5))])
    trains, true = {name: 1000 + times for name, times in trains.items()}, 1000 + true
    recording = kp.read_recording(trains, bin_width=0.005, trials=[(1000, 1150), (1200, 1400)])
    (cell,) = kp.unrecorded_cells(recording)
    likely = cell.spikes[cell.spikes.probability > 0.5]
    is_right = np.abs(likely.time.to_numpy()[:, None] - true).min(1) < 0.002
    expected = likely.probability
    assert abs(is_right.sum() - expected.sum()) < 4 * np.sqrt((expected * (1 - expected)).sum())
    assert (likely.trial == (likely.time > 1175)).all()
    np.testing.assert_allclose(cell.to_pynapple().t, cell.spike_times(), atol=1e-8)
    kp.write_report(kp.fit(recording, drift=False, seed=0), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The filters and the spikes of unrecorded 1" in page and "reaches u0, u2, u4, u1, u3 in turn" in page


def test_two_cells_with_targets_in_common_are_both_found():
    trains = trains_of(2, [cell_onto(range(5)), cell_onto(range(2, 7))])[0]
    cells = kp.unrecorded_cells(kp.read_recording(trains, bin_width=0.005))
    assert sorted(sorted(cell.targets.target) for cell in cells) == [list(trains)[:5], list(trains)[2:]]
    assert not pairs_of(calls_of(trains))


def test_three_targets_are_too_few_to_decide():
    calls = calls_of(trains_of(3, [cell_onto(range(3))])[0])
    assert calls.undecided.tolist() == ["common input cannot be excluded"] * 3


@pytest.mark.parametrize(
    "synapses",
    [
        [(unit, unit + 1, 0.002, 0.4) for unit in range(5)],
        [(0, unit + 1, delay, 0.35) for unit, delay in enumerate(DELAYS)],
        [(first, second, 0.002 * (second - first), 0.15) for first, second in itertools.combinations(range(5), 2)],
    ],
    ids=["a chain", "one recorded source", "a clique whose latencies add up"],
)
def test_real_synapses_keep_their_calls_and_their_indirect_paths_get_none(synapses):
    calls = calls_of(trains_of(4, synapses=synapses)[0])
    assert (calls.kind == "seen").all()
    assert pairs_of(calls) == {(f"u{source}", f"u{target}") for source, target, *_ in synapses}


def test_a_source_that_was_lost_for_a_while_is_no_unrecorded_cell():
    trains = trains_of(5, synapses=[(0, unit + 1, delay, 0.35) for unit, delay in enumerate(DELAYS)])[0]
    spins = kp.read_recording(trains, bin_width=0.001).spins.numpy().copy()
    spins[: len(spins) // 2, 0] = np.nan
    assert kp.unrecorded_cells(kp.Recording(spins, bin_width=0.001)) == []


def test_hidden_lags_learn_the_cells_delays_and_spikes():
    trains, (true,) = trains_of(6, [cell_onto(range(4), [0.002, 0.008, 0.004, 0.006])], n_units=4)
    recording = kp.read_recording(trains, bin_width=0.002, start=0, stop=100)
    fit = kp.fit(recording, 1, hidden_lags=8, drift=False, seed=0)
    peaks = fit.network.filters[:4, 4].argmax(-1).numpy()
    assert (peaks - peaks[0]).tolist() == [0, 3, 1, 2]
    likely = fit.posterior.spike_times()["hidden 1"] + 0.002 * peaks[0]
    assert len(likely) > 50 and (np.abs(likely[:, None] - true).min(1) < 0.003).mean() > 0.75
