"""A slice of the standing study in inference/claims.py, and the inputs that once gave wrong intervals or calls."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from claims import Cell, counts
from scipy import optimize, stats

import kinising_ppl as kp
from kinising_ppl.learning.priors import sparsity

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "cell, n_runs",
    [
        (Cell("parallel", False, "sparse", "long"), 8),
        pytest.param(Cell("parallel", False, "sparse", "rare"), 10, marks=slow),
        pytest.param(Cell("parallel", True, "sparse", "long"), 6, marks=slow),
        pytest.param(Cell("Glauber", False, "dense", "short"), 6, marks=slow),
        pytest.param(Cell("soft", False, "heavy-tailed", "short"), 4, marks=slow),
    ],
    ids=str,
)
def test_intervals_cover_real_and_absent_couplings_alike(cell, n_runs):
    totals = pd.DataFrame([counts(cell, 1000 + seed) for seed in range(n_runs)]).sum()
    assert totals["non-zero"] > 20
    for kind in ("non-zero", "zero"):
        assert totals[f"covered {kind}"] >= stats.binom.ppf(0.001, totals[kind], 0.95)


@pytest.mark.parametrize("family", ["parallel", pytest.param("Glauber", marks=slow), pytest.param("soft", marks=slow)])
def test_few_runs_make_any_call_where_nothing_is_coupled(family):
    n_false = sum(counts(Cell(family, False, "nothing", "short"), 1000 + seed)["false"] for seed in range(12))
    assert n_false <= stats.binom.ppf(0.999, 12, 0.05)


def lone_coupling(n):
    couplings = np.zeros((n, n))
    couplings[1, 0] = 0.5
    return couplings


@pytest.mark.parametrize("family, length", [(kp.KineticIsing, 1000), (kp.Glauber, 1000.0), (kp.SoftSpins, 300.0)])
def test_a_lone_coupling_is_not_crushed_and_the_table_agrees_with_itself(family, length):
    fit = kp.fit(family(lone_coupling(8)).simulate(length, seed=0), seed=0)
    edges = fit.edges(level=0.9)
    real = edges.iloc[1]
    assert abs(real.shrunk - 0.5) < 3 * real.standard_error and abs(real.coupling - 0.5) < 3 * real.standard_error
    assert (edges.shrunk.drop(1) ** 2).sum() < 0.2 * (edges.coupling.drop(1) ** 2).sum()
    np.testing.assert_allclose(edges.shrunk, fit.network.couplings.T.ravel(), atol=1e-12)
    assert ((edges.p_value < 0.1) == ((edges.lower > 0) | (edges.upper < 0))).all()
    again = kp.fit(fit.data, penalty=fit.penalty, initial=fit, seed=0)
    np.testing.assert_allclose(again.network.couplings, fit.network.couplings, atol=2e-3)


@pytest.mark.parametrize("whole_blocks", [True, False])
def test_one_filter_among_many_keeps_its_size_and_its_total_has_an_interval(whole_blocks, monkeypatch):
    monkeypatch.setattr(sparsity, "_OPERATIONS_FOR_WHOLE_BLOCKS", np.inf if whole_blocks else 0)
    filters = np.zeros((12, 12, 8))
    filters[1, 0, 1:] = 0.25 * np.exp(-np.arange(7) / 2)
    fit = kp.fit(
        kp.KineticIsing.from_filters(filters, filters.sum((1, 2)) - 1).simulate(10_000, seed=0), lags=8, seed=0
    )
    real = fit.edges(level=0.999).iloc[1]
    assert real.total_lower < filters.sum() < real.total_upper and real.total_lower > 0
    assert np.square(fit.network.filters.numpy() - filters).sum() < 0.2 * np.square(filters).sum()


@pytest.mark.parametrize("e_step", ["exact", pytest.param("gibbs", marks=slow)])
def test_the_prior_adapts_to_sparsity_beside_a_hidden_spin(e_step):
    couplings = lone_coupling(13)
    couplings[4:12, 12] = 0.6
    couplings[12, 12] = 0.8
    fit = kp.fit(kp.KineticIsing(couplings).simulate(2000, seed=0)[:, :12], 1, e_step=e_step, seed=0)
    found = fit.network.couplings[:12, :12].numpy()
    assert abs(found[1, 0] - 0.5) < 3 * 0.025 and np.square(found - couplings[:12, :12]).sum() < 0.2 * 144 / 2000


def test_a_dense_network_keeps_one_gaussian():
    assert kp.fit(kp.KineticIsing.random(15, seed=0).simulate(1000, seed=0), seed=0).penalty.pair_factors is None


def test_the_interval_of_a_few_coincidences_ends_where_the_likelihood_ratio_of_their_table_does():
    spins = np.zeros((20_001, 2), dtype=bool)
    spins[100::200, 0] = spins[150::400, 1] = spins[[101, 301, 501], 1] = True
    counts = pd.crosstab(spins[:-1, 0], spins[1:, 1]).to_numpy()

    def profile(coupling):
        def loss(bias):
            return (counts * np.logaddexp(0, -2 * np.outer([bias - coupling, bias + coupling], [-1, 1]))).sum()

        return optimize.minimize_scalar(loss, (-3, -1)).fun

    best = np.log(counts[0, 0] * counts[1, 1] / counts[0, 1] / counts[1, 0]) / 4
    lower = optimize.brentq(lambda value: 2 * (profile(value) - profile(best)) - stats.chi2.ppf(0.95, 1), -1, best)
    with pytest.warns(kp.DataWarning, match="identified=False: .*1 → 0"):
        row = kp.fit(spins, seed=0).edges().iloc[1]
    assert (row.coupling, row.lower) == pytest.approx((best, lower), abs=0.1 * row.standard_error)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_unit_that_copies_or_vetoes_another_is_called_whatever_the_penalty(sign):
    first, noise = np.random.default_rng(0).random((2, 3000)) < 0.3
    spins = np.column_stack([first, np.roll(first, 1) if sign > 0 else noise & ~np.roll(first, 1)])
    with pytest.warns(kp.DataWarning, match="does not fix"):
        row = kp.fit(spins, seed=0).edges().iloc[1]
    near, far = (row.lower, row.upper)[::sign]
    assert not row.identified and sign * near > 0.5 and sign * far == np.inf and row.p_value < 1e-30
    for penalty in (10, 1e-3, 0):
        with pytest.warns(kp.DataWarning, match="does not fix"):
            p_value = kp.fit(spins, penalty=penalty).edges().p_value[1]
        assert np.log(p_value + 1e-300) == pytest.approx(np.log(row.p_value + 1e-300), rel=0.01)


def test_a_hidden_spin_that_is_fitted_to_noise_is_not_tested():
    with pytest.warns(kp.DataWarning, match="found nothing"):
        fit = kp.fit(np.random.default_rng(0).random((1000, 6)) < 0.5, 1, seed=0)
    with pytest.warns(kp.DataWarning, match="do not clearly act on two seen ones"):
        rows = fit.edges().query("kind == 'hidden'")
    assert rows.p_value.isna().all() and np.isinf(rows.upper).all() and not rows.identified.any()


def test_a_stray_sample_is_refused_and_an_offset_leaves_a_covariates_weight_alone():
    generator = np.random.default_rng(0)
    signal = generator.normal(size=(5000, 1))
    spins = generator.random((5000, 2)) < 1 / (1 + np.exp(2 - signal))
    spins[500] = False
    plain = kp.fit(spins, inputs=signal, seed=0)
    stray = np.where(np.arange(5000)[:, None] == 500, -9999, signal)
    with pytest.raises(kp.InputError, match=r"such as -9999.*median"):
        kp.fit(spins, inputs=stray, seed=0)
    mended = np.where(stray == -9999, np.median(stray), stray)
    fits = [kp.fit(spins, inputs=inputs, seed=0) for inputs in (mended, signal + 1e6)]
    for fit in fits:
        np.testing.assert_allclose(fit.network.input_weights, plain.network.input_weights, atol=2e-3)
        np.testing.assert_allclose(fit.edges().standard_error, plain.edges().standard_error, rtol=0.01)
    torch.testing.assert_close(fits[1].posterior.log_evidence, kp.log_evidence(fits[1].network, fits[1].data))
    with pytest.raises(kp.InputError, match="another unit"):
        kp.fit(spins, inputs=1e-200 * signal)


def test_the_peak_of_a_rare_bump_is_no_stray_sample():
    ages = np.arange(5000.0)[:, None] - 2500
    shapes = [np.exp(-((ages / width) ** 2)) for width in (1, 30)] + [
        (ages > 0) * np.exp(-np.abs(ages) / 10),
        ages == 3,
    ]
    inputs = np.hstack([*shapes, np.random.default_rng(0).standard_t(3, (5000, 1))])
    assert kp.fit(np.random.default_rng(1).random((5000, 2)) < 0.3, inputs=inputs, seed=0).notes == ()


@pytest.mark.parametrize("fault", ["copy", "average reference"])
def test_signals_that_are_sums_of_one_another_are_named_and_the_advice_works(fault):
    plain = kp.SoftSpins.random(3, seed=0).simulate(100.0, 0.2, seed=0)
    values = plain.row_values
    values = np.column_stack([values, values[:, 2]]) if fault == "copy" else values - values.mean(1, keepdims=True)
    traces = kp.Traces(values.round(4), plain.row_times)
    with warnings.catch_warnings(record=True, action="always") as caught:
        edges = kp.fit(traces, seed=0).edges()
    assert any("sums of one another" in str(warning.message) for warning in caught)
    assert edges.query("source == 2 or target == 2").p_value.isna().all()
    assert kp.fit(traces.only(range(traces.n_spins - 1)), seed=0).edges().identified.all()


def test_a_handful_of_rows_gets_no_test():
    with warnings.catch_warnings(record=True, action="always") as caught:
        edges = kp.fit(kp.SoftSpins.random(4, seed=0).simulate(2.0, 0.5, seed=0), seed=0).edges()
    assert any("too few rows" in str(warning.message) for warning in caught) and edges.p_value.isna().all()
