import numpy as np
import pytest
import torch
from references import rms, with_gaps
from scipy import stats

import kinising_ppl as kp
from kinising_ppl.inference import auto


def family(name, seed, n=40, n_hidden=8):
    couplings = kp.KineticIsing.random(n, 2.0 if name == "strong" else 1.0, float(name == "symmetric"), seed=seed)
    couplings = couplings.couplings.numpy()
    if name == "sparse":
        couplings = couplings * (np.random.default_rng(seed).random((n, n)) < 0.1) / np.sqrt(0.1)
    if name == "self-coupled":
        couplings = couplings + np.eye(n)
    network = kp.KineticIsing(couplings, -1.2 * (name == "biased"), n_hidden=n_hidden)
    return network, network.simulate(20, seed=seed)


def gap(posterior, exact):
    return (posterior.magnetization - exact.magnetization)[exact.unseen].numpy()


def test_cavity_is_near_exact_on_the_random_ensemble():
    cases = [family("random", seed) for seed in range(20)]
    assert rms([gap(kp.infer(*case, method="cavity"), kp.infer(*case)) for case in cases]) <= 0.012


def test_cavity_takes_biases_inputs_gaps_and_unequal_trials():
    generator = np.random.default_rng(0)
    network = kp.KineticIsing.random(100, n_hidden=4, seed=0).replace(
        biases=0.3 * generator.normal(size=100), input_weights=0.4 * generator.normal(size=(100, 2))
    )
    inputs = [generator.normal(size=(rows, 2)) for rows in (15, 1, 9)]
    trials = [with_gaps(network.simulate(inputs=u, seed=i), 0.02, i) for i, u in enumerate(inputs)]
    found, exact = (kp.infer(network, trials, inputs=inputs, method=method) for method in ("cavity", "exact"))
    assert found.approximate and found.converged and found.residual < 1e-6
    assert rms((torch.cat(found.magnetization) - torch.cat(exact.magnetization))[torch.cat(exact.unseen)]) < 0.012
    torch.testing.assert_close(found.log_evidence, exact.log_evidence, rtol=1e-3, atol=0)


def test_bethe_evidence_is_within_a_thousandth():
    for seed in range(5):
        case = family("random", seed, 100, 10)
        assert abs(kp.infer(*case, method="cavity").log_evidence / kp.log_evidence(*case) - 1) < 1e-3


@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
@pytest.mark.parametrize("strength", [0.0, 30.0, 1e4])
def test_cavity_stays_finite(strength):
    network = kp.KineticIsing.random(12, strength, 1.0, n_hidden=6, seed=0)
    found = kp.infer(network, kp.KineticIsing.random(12, seed=1).simulate(10, seed=0), method="cavity")
    assert found.magnetization.abs().max() <= 1 and found.log_evidence.isfinite()


@pytest.mark.parametrize(("method", "limit"), [("cavity", 2), ("gibbs", 40)])
def test_stopping_early_is_reported(method, limit):
    with pytest.warns(kp.ConvergenceWarning):
        assert not kp.infer(*family("strong", 0), method=method, max_iterations=limit, seed=0).converged


@pytest.mark.parametrize("name", ["random", "strong", "symmetric", "sparse", "biased"])
def test_gibbs_is_within_its_stated_error(name):
    gaps, errors = [], []
    for seed in range(3):
        network, spins = family(name, seed)
        observed = with_gaps(spins, 0.02, seed)
        found, exact = kp.infer(network, observed, method="gibbs", seed=seed), kp.infer(network, observed)
        assert found.converged and found.r_hat < 1.1
        gaps += list(gap(found, exact))
        errors += list(found.monte_carlo_error[exact.unseen].numpy())
    # The RMS of some 500 unequal errors scatters by about 10%.
    assert 0.5 < rms(gaps) / rms(errors) < 1.3


@pytest.mark.parametrize("strength", [0.5, 20.0, 99.0, 150.0])
@pytest.mark.parametrize("seed", range(4))
def test_gibbs_is_exact_for_one_unseen_entry(strength, seed):
    """Spins 1 to 10 pull hard on spin 0 and cancel in pairs, so an overflow in their product would show."""
    generator = np.random.default_rng(seed)
    couplings, spins = generator.normal(0, 0.3, (20, 20)), generator.choice([-1.0, 1.0], (3, 20))
    couplings[1:11] = 0.0
    couplings[1:11, 0], spins[2, 1:11], spins[1, 0] = strength, [1] * 5 + [-1] * 5, np.nan
    network = kp.KineticIsing(couplings)
    found, exact = (kp.infer(network, spins, method=name, seed=0).magnetization[1, 0] for name in ("gibbs", "exact"))
    assert abs(exact) < 1 - 1e-6 and abs(found - exact) < 1e-9


def test_gibbs_says_when_chains_are_stuck():
    network = kp.KineticIsing(3 * np.eye(6) + 1, n_hidden=6)
    with pytest.warns(kp.ConvergenceWarning, match="not mixed"):
        found = kp.infer(network, np.full((30, 6), np.nan), method="gibbs", n_chains=8, max_iterations=500, seed=0)
    assert found.r_hat > 2


def test_gibbs_does_not_depend_on_the_threads():
    threads, results = torch.get_num_threads(), []
    for count in (1, 2):
        torch.set_num_threads(count)
        results.append(kp.infer(*family("random", 0, 12, 3), method="gibbs", seed=0).magnetization)
    torch.set_num_threads(threads)
    assert torch.equal(*results)


def test_particle_filter_is_within_its_stated_error():
    network = kp.KineticIsing.random(30, n_hidden=10, seed=0)
    spins = network.simulate(1000, seed=0)
    found = kp.estimate_log_evidence(network, spins, seed=0)
    assert found.converged and abs(found.log_evidence - kp.log_evidence(network, spins)) < 3 * found.standard_error


@pytest.mark.slow
def test_particle_errors_are_calibrated_with_gaps_inputs_and_unequal_trials():
    generator = np.random.default_rng(0)
    network = kp.KineticIsing.random(10, 1.5, n_hidden=4, seed=0).replace(input_weights=generator.normal(size=(10, 1)))
    inputs = [generator.normal(size=(rows, 1)) for rows in generator.integers(5, 30, 80)]
    trials = [with_gaps(network.simulate(inputs=u, seed=i), 0.05, i) for i, u in enumerate(inputs)]
    found = kp.estimate_log_evidence(network, trials, inputs=inputs, given_first_row=True, seed=0)
    z = (found.log_evidence - kp.log_evidence(network, trials, inputs=inputs, given_first_row=True)).numpy()
    assert stats.kstest(z / found.standard_error.numpy(), stats.t(found.n_runs - 1).cdf).pvalue > 0.001


def test_too_few_particles_warn():
    with pytest.warns(kp.ConvergenceWarning, match="n_particles"):
        assert not kp.estimate_log_evidence(*family("strong", 0, 60, 40), n_particles=16, seed=0).converged


def test_auto_counts_the_real_cost_of_gaps():
    network = kp.KineticIsing.random(60, seed=0)
    assert kp.infer(network, with_gaps(network.simulate(200, seed=0), 0.05, 0)).method == "exact"
    assert kp.infer(*family("random", 0, 200, 80)).method == "cavity"
    found = kp.infer(*family("symmetric", 0, 60, 40), seed=0)
    assert found.method == "gibbs" and "echo" in found.reason
    assert kp.sample_paths(*family("random", 0, 60, 30), n_samples=4, seed=0).method == "gibbs"


@pytest.mark.parametrize("name", ["random", "strong", "symmetric", "sparse", "biased", "self-coupled"])
def test_auto_is_accurate_when_denied_exact_inference(name, monkeypatch):
    monkeypatch.setattr(auto, "exact_is_cheap", lambda problem: False)
    for seed in range(4):
        case = family(name, seed)
        assert rms(gap(kp.infer(*case, seed=seed), kp.infer(*case, method="exact"))) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "strength"), [(0.4, 1.0), (0.8, 0.6), (0.5, 2.0)])
def test_cavity_reaches_the_bayes_limit(fraction, strength):
    seen = round(2000 * fraction)
    found = kp.simulate_ensemble(seen, 2000 - seen, strength, 20, 5, method="cavity", seed=0).by_network()
    theory = kp.replica.solve(fraction, strength, 20)
    for name, expected, tolerance in [
        ("overlap", theory.overlap, 0.01),
        ("error_counted", theory.bayes_error, 0.01),
        ("error_expected", theory.bayes_error, 0.005),
    ]:
        assert abs(found[name][:, 5:16].mean() - expected[5:16].mean()) < tolerance
    assert abs(found["free_energy"].mean() / theory.free_energy - 1) < 0.015


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
def test_the_hard_phase():
    network = kp.KineticIsing.random(2000, 10.0, n_hidden=1700, seed=0)
    spins, expected = network.simulate(40, seed=0), kp.replica.solve(0.15, 10.0, 40, branch="uninformed").overlap[20]
    cold, warm = (
        kp.infer(network, spins, method="cavity", initial=start, max_iterations=200) for start in (None, spins)
    )
    assert abs(cold.magnetization[20, 300:].square().mean() - expected) < 0.06
    assert warm.magnetization[20, 300:].square().mean() > 0.98


@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
@pytest.mark.parametrize(("n_hidden", "strength"), [(3, 5.0), (8, 3.0), (6, 10.0)])
def test_the_particle_filter_is_not_confidently_wrong_on_data_from_no_model(n_hidden, strength):
    z = []
    converged = []
    for seed in range(100, 130):
        network = kp.KineticIsing.random(20, strength, n_hidden=n_hidden, seed=seed)
        spins = np.random.default_rng(seed).choice([-1.0, 1.0], (11, 20))
        found = kp.estimate_log_evidence(network, spins, seed=seed)
        z.append(((found.log_evidence - kp.log_evidence(network, spins)) / found.standard_error).item())
        converged.append(found.converged)
    is_off = np.abs(z) >= stats.t(11).isf(0.001 / 60)
    assert not (is_off & converged).any()
    # At the greatest strength some estimates are far off, so a filter that always claimed to converge would fail.
    assert is_off.any() if strength == 10 else sum(converged) >= 15


def test_gibbs_errors_cover_each_entry_at_strong_coupling():
    z = []
    for seed in range(12):
        network = kp.KineticIsing.random(40, 4.0, n_hidden=8, seed=seed)
        spins = network.simulate(20, seed=seed)
        found, exact = kp.infer(network, spins, method="gibbs", seed=seed), kp.infer(network, spins)
        z += list(gap(found, exact) / found.monte_carlo_error[exact.unseen].numpy())
    # Errors from eight half chains have the tails of Student's t.
    assert np.mean(np.abs(z) > 3) < 2 * stats.t(7).sf(3) and np.abs(z).max() < stats.t(7).isf(0.01 / len(z))
