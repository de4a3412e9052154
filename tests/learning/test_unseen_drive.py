"""Edges where something that nobody recorded drives the units, on data that the package's model did not draw."""

import drives
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binom, kstest

import kinising_ppl as kp
from kinising_ppl.analysis.drive.controls import chance_without_a_drive, controls_of


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[] if kind == "a shared gain" else pytest.mark.slow) for kind in drives.DRIVES],
)
def test_calls_and_intervals_hold_under_each_drive(kind):
    found = drives.counts(kind, seed=0, lags=4)
    assert found["false"] <= binom.ppf(0.999, found["calls"], 0.05)
    assert found["found"] >= binom.ppf(0.001, found["real"], 0.8)
    assert found["covered"] >= binom.ppf(0.001, found["real"], 0.9)
    if kind in ("none", "a shared gain", "up and down states"):
        assert (found["rank"] > 0) == (kind != "none")


def test_slow_filters_between_neighbouring_place_fields_are_undecided():
    spikes, couplings = drives.driven("narrow place fields", 0, n_steps=30_000)
    edges = kp.fit(spikes, lags=16, seed=0).edges().query("kind == 'seen'")
    absent = edges[couplings[edges.target, edges.source] == 0]
    assert absent.significant.sum() <= binom.ppf(0.999, edges.significant.sum(), 0.05)
    assert (absent.undecided != "").sum() > 10


def test_real_slow_filters_in_both_directions_are_no_drive():
    filters = np.zeros((10, 10, 16))
    ring = np.roll(np.eye(10), 1, axis=0)
    filters -= 0.12 * (ring + ring.T)[..., None] * np.exp(-np.arange(16) / 10)
    spins = kp.KineticIsing.from_filters(filters, filters.sum((1, 2)) - 1.0).simulate(40_000, seed=0)
    fit = kp.fit(spins, lags=16, seed=0)
    edges = fit.edges()
    assert fit.unseen_drive.rank == 0 and edges.significant[filters[edges.target, edges.source, 0] != 0].all()


def test_the_loadings_are_those_of_the_drive():
    generator = np.random.default_rng(0)
    loadings = np.linspace(-1, 1, 12)
    log_odds = drives.wandering(generator, 20_000, 5) * loadings - 1
    drive = kp.fit(log_odds > generator.logistic(size=log_odds.shape), drift=False).unseen_drive
    assert drive.p_value < 1e-3 and drive.loadings.dims == ("spin", "factor")
    weights = np.linalg.lstsq(drive.loadings.values, loadings)[0]
    assert np.corrcoef(drive.loadings.values @ weights, loadings)[0, 1] > 0.95


def test_many_spins_in_few_blocks_show_no_drive():
    """A sample correlation matrix has triangles that are positive on average."""
    generator = np.random.default_rng(0)
    p_values = [chance_without_a_drive(controls_of([generator.normal(size=(4000, 80))], 80)) for _ in range(40)]
    assert kstest(p_values, "uniform", alternative="greater").pvalue > 0.001


def test_one_cell_with_many_inputs_is_no_drive():
    generator = np.random.default_rng(0)
    fine = generator.random((200_000, 30)) < 0.01
    fine[:, 0] = generator.logistic(size=len(fine)) < -4.5 + 1.5 * np.roll(fine[:, 1:], 2, axis=0).sum(1)
    fit = kp.fit(fine.reshape(-1, 4, 30).any(1), drift=False)
    assert fit.unseen_drive.rank == 0
    assert kp.connections(fit).query("target == 0 and source != 0").connected.sum() >= binom.ppf(0.001, 29, 0.8)


def test_the_graph_shows_hidden_spins_and_the_drive():
    spikes, _ = drives.driven("a shared gain", 0, n_steps=10_000)
    fit = kp.fit(spikes, drift=False)
    table = kp.connections(fit)
    assert "unseen\ndrive" in [text.get_text() for text in kp.plot.graph(table, fit.unseen_drive).texts]
    table.loc[(table.source == 0) | (table.target == 0), "kind"] = "hidden"
    fills = kp.plot.graph(table).collections[0].get_facecolors()[:, 0]
    assert fills.tolist() == [1] + [0] * 14


def test_the_graph_of_many_spins_keeps_those_with_an_arrow():
    sources, targets = np.nonzero(~np.eye(100, dtype=bool))
    table = pd.DataFrame({"source": sources, "target": targets, "p_value": 0.5, "score": 1.0, "significant": False})
    assert len(kp.plot.graph(table).collections[0].get_offsets()) == 100
    ax = kp.plot.graph(table.assign(significant=(targets == sources + 1) & np.isin(sources, [3, 4, 50])))
    assert [text.get_text() for text in ax.texts] == ["3", "4", "5", "50", "51"]
    assert ax.get_title() == "3 edges\n95 spins without an arrow are left out"


def test_a_hidden_spin_that_takes_up_part_of_a_drive_does_not_hide_the_rest():
    drive = lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], np.random.default_rng(0).normal(size=(15_000, 1)), axis=0)
    couplings = np.zeros((8, 8))
    couplings[1, 0] = 0.25
    network = kp.KineticIsing(couplings, [-0.7] * 8, input_weights=[[0.4], [-0.4]] * 4)
    fit = kp.fit(network.simulate(inputs=drive, seed=0), 1, seed=0)
    calls = fit.edges().query("kind == 'seen' and significant")
    assert fit.unseen_drive.rank > 0
    assert list(zip(calls.source, calls.target, strict=True)) == [(0, 1)]
