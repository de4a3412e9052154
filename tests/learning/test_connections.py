"""Effects, latencies, explaining away and suspects, on spikes that do not come from the package's model."""

import numpy as np
import pytest
import spiking
from scipy.stats import binom, mannwhitneyu

import kinising_ppl as kp

pytestmark = pytest.mark.filterwarnings("ignore:.*shared a bin")
PAIR = ["source", "target"]


def poisson(generator, rate=10, seconds=600):
    return generator.uniform(0, seconds, generator.poisson(rate * seconds))


def relayed(generator, spikes, chance, delay, constant=0.001):
    """Each spike is passed on by chance, after a delay and an alpha function."""
    caused = spikes[generator.random(len(spikes)) < chance]
    return caused + delay + generator.gamma(2, constant, len(caused))


def refractory(spikes):
    spikes = np.sort(spikes)
    return spikes[np.diff(spikes, prepend=-1) > 0.003]


def connections(trains, **options):
    return kp.connections(kp.fit(kp.read_recording(trains, bin_width=0.02), drift=False), **options).set_index(PAIR)


def test_intervals_cover_the_transmission_and_the_gain_at_every_latency():
    generator = np.random.default_rng(0)
    delays = np.arange(0.0005, 0.021, 0.001)
    sources = [poisson(generator) for _ in delays]
    trains = {f"s{k}": spikes for k, spikes in enumerate(sources)}
    trains |= {
        f"t{k}": np.append(poisson(generator), relayed(generator, sources[k], 0.04, delay))
        for k, delay in enumerate(delays)
    }
    recording = kp.read_recording(trains, bin_width=0.02)
    table = kp.screen_connections(recording).set_index(PAIR)
    planted = [(f"s{k}", f"t{k}") for k in range(len(delays))]
    found = table.loc[planted]
    assert found.significant.all() and np.abs(found.latency - delays - 0.001).max() < 0.0021
    fewest = binom.ppf(0.001, len(found), 0.95)
    assert ((found.transmission_lower < 0.04) & (found.transmission_upper > 0.04)).sum() >= fewest
    gain = np.log1p(0.04 / (np.e * 0.001) / 10.4)
    assert ((found.effect_lower < gain) & (gain < found.effect_upper)).sum() >= fewest
    rest = table.drop(planted)
    assert (rest.p_value < 0.05).sum() <= binom.ppf(0.999, len(rest), 0.05)
    near = kp.screen_connections(recording, max_latency=0.006).set_index(PAIR)
    assert near.latency.max() <= 0.006 and near.significant[planted[:4]].all() and not near.significant[planted[-1]]
    with pytest.raises(kp.InputError, match="in seconds"):
        kp.screen_connections(recording, max_latency=25)


def test_a_chain_and_a_common_input_are_explained_away():
    generator = np.random.default_rng(0)
    a = poisson(generator)
    b, d = (np.append(poisson(generator, 5), relayed(generator, a, 0.3, delay, 0.0005)) for delay in (0.001, 0.006))
    c = np.append(poisson(generator, 5), relayed(generator, b, 0.3, 0.002, 0.0005))
    table = connections({"a": a, "b": b, "c": c, "d": d})
    assert (table.screen_p_value[[("a", "c"), ("b", "d")]] < 1e-3).all()
    assert table.index[table.connected].tolist() == [("a", "b"), ("a", "d"), ("b", "c")]
    strong = table[table.connected]
    assert (strong.transmission_lower < 0.3).all() and (strong.transmission_upper > 0.3).all()
    assert (strong.effect_lower > 2).all() and (strong.transmission_upper - strong.transmission_lower < 0.1).all()
    assert list(table)[:4] == ["connected", "effect", "effect_lower", "effect_upper"]
    wider = connections({"a": a, "b": b, "c": c, "d": d}, level=0.999)
    assert wider.effect_lower["a", "b"] < table.effect_lower["a", "b"]
    lines = kp.plot.correlograms(
        kp.read_recording({"a": a, "b": b, "c": c, "d": d}, bin_width=0.02), table.reset_index()
    )[0].lines
    assert lines[0].get_ydata().max() > 5 * lines[1].get_ydata().max()


def test_a_stimulus_that_reaches_two_units_in_turn_is_explained_by_the_fit():
    generator = np.random.default_rng(0)
    cues = np.arange(0.1, 199, 0.1) + generator.integers(0, 25, 1989) * 0.002
    trains = {
        name: np.append(poisson(generator, 5, 200), relayed(generator, cues, 0.3, delay, 0.0003))
        for name, delay in (("a", 0.002), ("b", 0.006))
    }
    trains["a"] = np.append(trains["a"], 0.0)
    recording = kp.read_recording(trains, bin_width=0.002)
    assert kp.connections(kp.fit(recording, lags=4, drift=False)).connected.any()
    with_cues = recording.with_covariates(cue=kp.Events(cues, (0.0, 0.012), 12))
    assert not kp.connections(kp.fit(with_cues, lags=4, drift=False)).connected.any()


def test_artefacts_of_sorting_are_marked_and_twins_are_never_connected():
    generator = np.random.default_rng(0)
    onsets = poisson(generator, 1.5)
    cell = refractory(np.append(onsets, relayed(generator, onsets, 0.6, 0.004, 0.0005)))
    clean, other, split = (refractory(poisson(generator, rate)) for rate in (10, 10, 30))
    is_first = generator.random(len(split)) < 0.5
    nearest = np.abs(other - clean[np.searchsorted(clean, other).clip(1, len(clean) - 1) - np.array([[0], [1]])]).min(0)
    doubled = refractory(poisson(generator))
    trains = {
        "twin 1": cell[generator.random(len(cell)) < 0.8],
        "twin 2": cell[generator.random(len(cell)) < 0.8],
        "half 1": split[is_first],
        "half 2": split[~is_first],
        "clean": clean,
        "beside it": other[nearest > 0.0006],
        "noise": poisson(generator),
        "doubled": np.append(doubled, doubled[::10] + 0.0002),
        "apart": refractory(poisson(generator)),
    }
    table = connections(trains)
    assert not table.connected.any() and table.undecided["twin 1", "twin 2"] == "the two may be one cell"
    assert table.suspect["twin 1", "twin 2"] == "shared spike times"
    assert table.suspect["half 1", "half 2"] == "shared refractory period"
    assert table.suspect["clean", "beside it"] == "dead time of one electrode"
    assert table.suspect["noise", "clean"] == "source fires like noise"
    assert table.suspect["clean", "doubled"] == "target counts spikes twice"
    assert table.suspect["clean", "apart"] == ""
    recording = kp.read_recording(trains, bin_width=0.02)
    flags = kp.inspect_recording(recording)["flags"]
    flags = flags.str.replace("its bins merge.*'poisson'(, )?", "", regex=True)
    assert flags["doubled"] == "counts spikes twice" and "half 2" in flags["half 1"] and flags["apart"] == ""
    assert "“shared spike times” (twin 1 and twin 2)" in " ".join(kp.verdict(kp.fit(recording, drift=False)))
    assert "suspect" not in " ".join(kp.verdict(kp.fit(recording.select(units=["twin 1", "apart"]), drift=False)))


def test_a_fast_shared_drive_is_found_and_makes_no_call():
    generator = np.random.default_rng(0)
    events = poisson(generator, 5, 200)
    own = {f"u{k}": poisson(generator, 5, 200) for k in range(8)}
    driven = {name: np.append(each, relayed(generator, events, 0.6, 0, 0.005)) for name, each in own.items()}
    fit = kp.fit(kp.read_recording(driven, bin_width=0.005), drift=False)
    assert fit.unseen_drive.rank and not fit.edges().query("kind == 'seen'").significant.any()
    assert not kp.connections(fit).connected.any()
    own["u1"] = np.append(own["u1"], relayed(generator, own["u0"], 0.2, 0.003))
    lines = kp.verdict(kp.fit(kp.read_recording(own, bin_width=0.005), drift=False))
    assert lines[0].startswith("Connected: 1 of 56") and "u0 → u1" in lines[0] and lines[1] == "Drive: none was found."


def test_a_relay_within_one_bin_keeps_its_sign_and_its_size_between_refractory_cells():
    generator = np.random.default_rng(0)
    source = refractory(poisson(generator, 40))
    caused = relayed(generator, source, 0.3, 0.0028, 0.0001)
    target = refractory(np.append(poisson(generator, 15), caused))
    row, reverse = (each for _, each in connections({"a": source, "b": target}).query("kind == 'seen'").iterrows())
    assert row.sign == 1 and not reverse.connected and row.latency == pytest.approx(0.003)
    assert row.transmission == pytest.approx(np.isin(caused, target).sum() / len(source), rel=0.2)
    assert not (row[["coupling", "effect"]].astype(float) < 0).any()


def test_a_shared_rhythm_leaves_the_test_at_its_level():
    generator = np.random.default_rng(0)
    cycle = 2 * np.pi * np.cumsum(generator.normal(38, 70, 400_000)) / 1000
    chances = 0.01 * (1 + 0.8 * np.sin(cycle + generator.uniform(0, 2 * np.pi, (12, 1))))
    rows = [np.flatnonzero(each) for each in generator.random(chances.shape) < chances]
    trains = dict(enumerate(refractory((each + generator.random(len(each))) / 1000) for each in rows))
    p_values = kp.screen_connections(kp.read_recording(trains, bin_width=0.02)).p_value
    assert all((p_values < level).sum() <= binom.ppf(0.999, len(p_values), level) for level in (0.001, 0.05))


def test_transmission_counts_only_the_time_in_which_both_units_were_seen():
    generator = np.random.default_rng(0)
    source = poisson(generator, 20, 300)
    trains = {"a": source, "b": np.append(poisson(generator, 10, 300), relayed(generator, source, 0.3, 0.002))}
    spins = kp.read_recording(trains, bin_width=0.001).values.astype(float)
    spins[len(spins) // 2 :, 1] = np.nan
    row = kp.screen_connections(kp.Recording(spins, bin_width=0.001)).iloc[0]
    assert row.transmission_lower < 0.3 < row.transmission_upper < 0.4


@pytest.mark.slow
def test_synapses_with_long_delays_are_found_among_integrate_and_fire_cells():
    network = spiking.simulate(200, 20, seed=100)
    table = connections(network.trains).query("kind == 'seen'")
    weights = network.weights[~np.eye(20, dtype=bool)]
    is_real = weights != 0
    area = (
        mannwhitneyu(table.joint_p_value[~is_real], table.joint_p_value[is_real]).statistic
        / is_real.sum()
        / (~is_real).sum()
    )
    assert area > 0.5 + 4 * np.sqrt(1 / 12 / is_real.sum())
    assert (table.connected & ~is_real).sum() <= binom.ppf(0.999, table.connected.sum(), 0.05)
    found = table.connected.to_numpy() & is_real
    assert (np.sign(table.effect[found]) == np.sign(weights[found])).all()
    assert (table.latency[found] > 0.012).any()


@pytest.mark.parametrize(("start", "mark"), [(-0.0015, "dead time of one electrode"), (0.0005, "")])
def test_a_dead_time_to_one_side_of_zero_is_marked_and_inhibition_is_not(start, mark):
    generator = np.random.default_rng(0)
    first, second = (refractory(poisson(generator, 20)) for _ in range(2))
    is_lost = np.searchsorted(first, second - start) > np.searchsorted(first, second - start - 0.0015)
    assert connections({"a": first, "b": second[~is_lost]}).suspect[[("a", "b"), ("b", "a")]].tolist() == [mark] * 2


def test_an_electrodes_dead_time_is_no_inhibition_and_hides_no_synapse():
    generator = np.random.default_rng(0)
    first, second, third = (refractory(poisson(generator, 30)) for _ in range(3))
    caused = relayed(generator, first, 0.1, 0.0035, 0.0003)

    def after_the_dead_time(times):
        since = times - first[np.searchsorted(first, times + 0.0005).clip(1) - 1]
        return times[since > 0.002]

    trains = {"a": first, "b": after_the_dead_time(second), "c": after_the_dead_time(np.append(third, caused))}
    table = connections(trains)
    assert table.index[table.connected].tolist() == [("a", "c")] and table.sign["a", "c"] == 1
    assert table.transmission["a", "c"] == pytest.approx(np.isin(caused, trains["c"]).sum() / len(first), rel=0.2)


def test_a_correlogram_with_a_spike_or_two_shows_nothing():
    """Bursting units that are active at different times, but for one spike near the edge of each correlogram."""
    generator = np.random.default_rng(0)
    trains = {}
    for unit in range(12):
        onsets = 100 * unit + np.sort(generator.uniform(1, 99, 150))
        trains[f"u{unit}"] = np.concatenate([onsets + 0.004 * k + generator.normal(0, 0.001, 150) for k in range(3)])
    for unit in range(1, 12):
        lone = trains[f"u{unit - 1}"][:150].min() - 0.035 - 0.003 * unit
        trains[f"u{unit}"] = np.append(trains[f"u{unit}"], lone)
    table = kp.screen_connections(kp.read_recording(trains, bin_width=0.005))
    assert table.p_value.min() > 0.01


def test_units_that_never_fire_are_no_drive_and_are_undecided():
    generator = np.random.default_rng(0)
    trains = {f"u{k}": poisson(generator, 5, 200) for k in range(6)} | {f"silent {k}": np.zeros(0) for k in range(5)}
    with pytest.warns(kp.DataWarning, match="never fire"):
        fit = kp.fit(kp.read_recording(trains, bin_width=0.005), drift=False)
    table = kp.connections(fit).query("kind == 'seen'")
    is_silent = table.source.str.contains("silent") | table.target.str.contains("silent")
    assert fit.unseen_drive.rank == 0
    assert ((table.undecided == "one of the two never fires") == is_silent).all()
    assert (table.joint_p_value.isna() == is_silent).all()
