from dataclasses import replace

import arviz as az
import numpy as np
import pytest
import torch
from scipy import stats

import kinising_ppl as kp
from kinising_ppl.diagnostics import comparison


@pytest.fixture(scope="module")
def main_job():
    return kp.compare(kp.simulate_ensemble(seed=0))


def test_the_main_job_matches_the_theory(main_job):
    table = main_job.summary().loc[["overlap", "error_counted", "error_expected", "free_energy"]]
    assert ((table.estimate - table.theory).abs() < 3 * table.mcse + 0.005).all()
    assert main_job.verdict == "agrees"


def test_a_wrong_theory_differs(main_job):
    found = kp.compare(main_job.study, theory=kp.replica.solve(0.8, 1.3, 20))
    assert found.verdict == "differs" and found.summary().z["overlap"] < -20


@pytest.mark.slow
def test_a_gap_that_only_shrinks_with_size_differs():
    """At N = 10 the overlap is 0.03 above the limit, and this theory lies as far again and more below it."""
    right = kp.replica.solve(0.2, 2.0, 20)
    found = kp.compare(kp.simulate_ensemble(2, 8, 2.0, seed=0), theory=replace(right, overlap=right.overlap - 0.06))
    assert found.verdict == "differs" and "does not close it" in found.explanation


def test_a_stationary_theory_serves_every_row(main_job, tmp_path):
    found = kp.compare(main_job.study, theory=kp.replica.solve(0.8, 1.0))
    assert found.verdict == "agrees" and "free_energy" not in found.summary().index
    assert len(kp.plot.comparison(found)) == 3 and found.to_arviz().constant_data["overlap"].shape == (21,)


@pytest.mark.parametrize("theory", [0.55, "paper", (0.8, 1.0, 5), ([0.8, 0.9], 1.0, 20)])
def test_a_theory_of_another_shape_is_refused(theory, main_job):
    with pytest.raises(kp.InputError, match="n_steps=20"):
        kp.compare(main_job.study, theory=kp.replica.solve(*theory) if isinstance(theory, tuple) else theory)


def test_standard_errors_count_networks(main_job):
    overlaps = main_job.study.magnetization[:, 10].square().mean(1).numpy()
    assert main_job.summary().mcse["overlap"] == pytest.approx(stats.sem(overlaps))


def test_samples_depend_on_neither_the_method_nor_their_number():
    few, many = (kp.simulate_ensemble(6, 2, n_samples=n, method=m, seed=3) for n, m in [(3, "cavity"), (9, "exact")])
    assert torch.equal(few.sample(2)[1], many.sample(2)[1])
    assert torch.equal(few.sample(2)[0].couplings, many.sample(2)[0].couplings)
    assert many.log_evidence[2] == pytest.approx(kp.log_evidence(*many.sample(2)).item(), abs=1e-10)


FAULTS = {
    "transposed": lambda network, observed: kp.infer(network.replace(couplings=network.couplings.T), observed),
    "filtered": lambda network, observed: kp.filter_spins(network, observed),
    "scaled": lambda network, observed: 0.9 * kp.infer(network, observed).magnetization,
    "too strong": lambda network, observed: kp.infer(network.replace(couplings=1.2 * network.couplings), observed),
    "too weak": lambda network, observed: kp.infer(network.replace(couplings=0.8 * network.couplings), observed),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_planted_faults_are_miscalibrated(fault):
    assert kp.compare(kp.simulate_ensemble(n_samples=300, method=FAULTS[fault], seed=0)).verdict == "miscalibrated"


@pytest.mark.slow
def test_correct_inference_is_seldom_called_miscalibrated(monkeypatch):
    monkeypatch.setattr(comparison, "extrapolate", lambda *_: None)  # it has no part in this verdict
    verdicts = [kp.compare(kp.simulate_ensemble(12, 4, 1.0, 10, 100, seed=seed)).verdict for seed in range(200)]
    assert verdicts.count("miscalibrated") <= 7


@pytest.mark.slow
def test_a_small_system_is_finite_size_for_exact_inference_by_any_name():
    assert kp.compare(kp.simulate_ensemble(2, 8, 2.0, seed=0)).verdict == "finite size"
    own = kp.simulate_ensemble(1, 2, 2.0, n_samples=800, method=lambda n, x: kp.infer(n, x), seed=0)
    assert kp.compare(own).verdict == "finite size"


def test_a_calibrated_method_that_knows_too_much_differs():
    truth = kp.simulate_ensemble(8, 2, n_samples=50, seed=0)
    answers = iter(truth.sample(i)[1] for i in range(50))
    found = kp.compare(kp.simulate_ensemble(8, 2, n_samples=50, method=lambda n, x: next(answers), seed=0))
    assert found.verdict == "differs" and "does not share" in found.explanation


@pytest.mark.slow
def test_two_time_correlations_vanish_unless_couplings_are_symmetric():
    plain, symmetric = (kp.simulate_ensemble(n_steps=8, n_samples=1000, symmetry=s, seed=0) for s in (0, 1))
    found, apart = kp.two_time_correlations(plain), np.triu_indices(9, 1)
    for name in ("observed", "hidden", "overlap"):
        # At finite N, the self-couplings' echo adds k^2 / N two rows apart.
        assert (np.abs(found[name].values[apart]) < 4 * found[f"{name}_error"].values[apart] + 1 / 40).all()
        assert kp.two_time_correlations(symmetric)[name][4, 6] > 0.15
    np.testing.assert_allclose(found.overlap.values.diagonal(), plain.by_network()["overlap"].mean(0))
    judged = kp.compare(symmetric)
    assert judged.covered and judged.verdict in ("agrees", "finite size") and "two-time" in judged.explanation
    assert kp.compare(symmetric, theory=kp.replica.solve(0.8, 1.0, 8)).verdict == "differs"


@pytest.mark.arviz
def test_arviz_takes_a_comparison(main_job):
    draws = main_job.to_arviz()
    table = az.summary(draws, round_to=6)
    assert float(table.loc["overlap", "mean"]) == pytest.approx(main_job.summary().estimate["overlap"], abs=1e-5)
    assert az.plot_trace(draws) is not None and az.plot_forest(draws) is not None


@pytest.mark.parametrize("name", ["overlap", "error", "error_curve", "density", "ecdf_difference", "calibration"])
def test_plots_draw_on_the_axes_given(name, main_job):
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert getattr(kp.plot, name)(main_job, ax=ax) is ax and ax.get_xlabel() and ax.get_ylabel() and ax.lines


def test_the_overlap_plot_shows_the_numbers(main_job):
    theory, simulated = kp.plot.overlap(main_job).lines[:2]
    np.testing.assert_allclose(theory.get_ydata(), main_job.theory.overlap)
    assert simulated.get_ydata()[10] == pytest.approx(main_job.summary().estimate["overlap"])
