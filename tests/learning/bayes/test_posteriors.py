"""Gibbs and Laplace posteriors, priors as functions, and draws from the user's own Pyro model."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from pyro.infer import MCMC, NUTS, Predictive
from pyro.infer.inspect import get_model_relations
from scipy.stats import binom, norm

import kinising_ppl as kp
from kinising_ppl.core.arviz_versions import _arviz, has_inference_data
from kinising_ppl.learning.bayes.judging import judge_guide

TRUTH = kp.KineticIsing.random(4, 2.0, n_hidden=1, seed=3)
SEEN = TRUTH.simulate(20, n_trials=40, seed=0)[..., :3]
QUICK = {"method": "laplace", "n_chains": 2, "n_draws": 200, "seed": 0}


def one_spin_posterior(spins, log_prior):
    """The mean and standard deviation of a lone spin's self-coupling, by quadrature."""
    grid = np.linspace(-4, 4, 4001)
    log_density = log_prior(grid) - np.logaddexp(0, -2 * np.outer(grid, spins[1:] * spins[:-1])).sum(1)
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def excitatory(n_spins):
    return pyro.sample("log_couplings", dist.Normal(-1.0, 0.3).expand([n_spins, n_spins]).to_event(2)).exp()


@pytest.mark.parametrize("method", ["laplace", "gibbs"])
@pytest.mark.parametrize("prior", ["normal", excitatory])
@pytest.mark.slow
def test_draws_have_the_moments_of_quadrature(method, prior):
    spins = kp.KineticIsing([[0.6]]).simulate(150, seed=0)
    log_prior = norm.logpdf
    if callable(prior):
        log_prior = lambda j: norm.logpdf(np.log(j.clip(1e-9)), -1, 0.3) - np.log(j.clip(1e-9))  # noqa: E731
    mean, spread = one_spin_posterior(spins[:, 0].numpy(), log_prior)
    options = {"n_chains": 1, "n_warmup": 100, "n_draws": 600, "bias_scale": 0, "seed": 0}
    values = kp.sample_couplings(spins, method=method, prior=prior, **options).posterior["couplings"].values
    assert abs(values.mean() - mean) < 4 * spread / np.sqrt(150)
    assert abs(values.std() / spread - 1) < 4 / np.sqrt(300)


def moments_with_errors(draws):
    """Each coupling's mean and variance, and their Monte Carlo errors, which differ much from coupling to coupling."""
    couplings = draws.posterior["couplings"]
    squares = (couplings - couplings.mean(("chain", "draw"))) ** 2
    moments = xr.Dataset({"first": couplings, "second": squares})
    errors = moments.std(("chain", "draw")) / np.sqrt(_arviz().ess(moments, method="mean"))
    return moments.mean(("chain", "draw")).to_array(), errors.to_array()


@pytest.mark.slow
@pytest.mark.parametrize("prior, exact_paths, accept", [("hierarchical", True, 0.9), ("normal", False, 0.98)])
def test_gibbs_agrees_with_nuts(prior, exact_paths, accept, monkeypatch):
    options = {"prior": prior, "coupling_strength": 2.0, "n_chains": 1, "n_warmup": 300, "seed": 0}
    by_nuts = kp.sample_couplings(SEEN, 1, n_draws=1500, target_accept=accept, **options)
    monkeypatch.setattr(
        "kinising_ppl.learning.likelihoods.parallel.complete.exact_is_cheap", lambda *_, **__: exact_paths
    )
    with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
        by_gibbs = kp.sample_couplings(SEEN, 1, method="gibbs", n_draws=4000, **options)
    (first, first_error), (second, second_error) = map(moments_with_errors, (by_nuts, by_gibbs))
    assert (np.abs(first - second) < 4 * np.hypot(first_error, second_error)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "gibbs", "nuts"])
def test_history_and_a_mask_reach_the_draws_and_their_file(method, tmp_path):
    filters = np.zeros((2, 2, 4))
    filters[1, 0] = [0.2, *0.5 * np.exp(-np.arange(3) / 4)]
    truth = kp.KineticIsing.from_filters(filters, [0.0, 0.3])
    spins = truth.simulate(100, n_trials=20, seed=0)
    options = QUICK | {"method": method, "n_warmup": 50, "n_draws": 100, "bias_scale": 3.0, "n_workers": 1}
    with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
        kp.save(kp.sample_couplings(spins, lags=4, mask=[[1, 0], [1, 1]], **options), tmp_path / "draws.nc")
    draws = kp.load(tmp_path / "draws.nc")
    posterior = draws.posterior
    assert not posterior["couplings"][..., 0, 1].any() and not posterior["history_weights"][..., 0, 1, :].any()
    for values, true in ((posterior["history_weights"][..., 1, 0, 0], 0.5), (posterior["biases"][..., 1], 0.3)):
        assert abs(values.mean() - true) < 4 * values.std() < 0.25
    shortfall = kp.log_evidence(truth, spins).sum().item() - draws.log_likelihood["spins"].sum("trial").mean()
    assert abs(shortfall) < 8 and kp.predictive_check(draws, seed=0).summary().share_inside.min() > 0.7


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.Normal(0.0, 0.5),
        lambda n: {"couplings": pyro.sample("couplings", dist.Normal(0.0, 0.5).expand([n, n]).to_event(2))},
    ],
)
def test_a_function_that_spells_the_normal_prior_gives_its_posterior(prior):
    options = QUICK | {"n_chains": 1}
    expected = kp.sample_couplings(SEEN, **options, coupling_strength=0.5 * 3**0.5).posterior["couplings"]
    found = kp.sample_couplings(SEEN, prior=prior, **options).posterior["couplings"]
    assert (np.abs((found - expected).mean("draw")) < 4 * expected.std("draw") * np.sqrt(2 / 200)).all()


def test_priors_that_cannot_serve_are_refused_with_the_mend():
    with pytest.raises(kp.InputError, match=r"shape \(4, 4\), hidden spins included"):
        kp.sample_couplings(SEEN, 1, prior=lambda: torch.zeros(3, 3))
    with pytest.raises(kp.InputError, match="method='gibbs'"):
        kp.sample_couplings(SEEN, prior="horseshoe", method="laplace")
    with pytest.raises(kp.InputError, match="method='gibbs'"):
        kp.sample_couplings(SEEN, 25)


def test_laplace_finds_the_strength_of_the_couplings():
    truth = kp.KineticIsing.random(12, 0.3, seed=0)
    strength = kp.sample_couplings(
        truth.simulate(1000, seed=0), prior="hierarchical", **QUICK
    ).posterior.coupling_strength
    assert abs(strength.mean() - 0.3) < 3 * strength.std() < 0.1


@pytest.mark.slow
def test_posteriors_past_the_exact_range(tmp_path):
    truth = kp.KineticIsing.random(24, 3.0, n_hidden=13, seed=0)
    seen = truth.simulate(300, seed=0)[:, :11]
    for method in ("gibbs", "laplace"):
        with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
            draws = kp.sample_couplings(seen, 13, method=method, n_chains=1, n_warmup=30, n_draws=30, seed=0)
        assert "log_likelihood" not in draws and kp.hidden_posterior(draws, seed=0).method.startswith("gibbs")
        among_the_seen = draws.posterior["couplings"].mean(("chain", "draw")).values[:11, :11]
        assert np.corrcoef(among_the_seen.ravel(), truth.couplings[:11, :11].ravel())[0, 1] > 0.8


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore")  # ArviZ's own, about its plotting libraries and about short chains
def test_arviz_reads_the_energy_the_predictions_and_the_prior():
    draws = kp.sample_couplings(SEEN[:10], n_chains=2, n_warmup=60, n_draws=100, n_workers=1, seed=0)
    statistics = draws.sample_stats
    values = [draws.posterior[name].values.reshape(2, 100, -1) for name in ("couplings", "biases")]
    np.testing.assert_allclose(draws.log_prior["couplings"], norm.logpdf(values[0], 0, 3**-0.5).sum(-1))
    joint = draws.log_likelihood["spins"].sum("trial") + draws.log_prior["couplings"] + draws.log_prior["biases"]
    np.testing.assert_allclose(statistics["lp"], joint)
    assert abs((statistics["energy"] + statistics["lp"]).mean() - 12 / 2) < 1  # the kinetic energy of 12 coordinates
    assert (statistics["n_steps"] < 2 ** statistics["tree_depth"]).all() and statistics["acceptance_rate"].mean() > 0.6
    az = _arviz()
    az.plot_energy(draws)
    if has_inference_data():
        az.plot_ppc(draws, num_pp_samples=5)
        assert az.bfmi(draws).min() > 0.3 and az.psens(draws, component="prior")["couplings"].max() < 0.3
    else:
        az.plot_ppc_dist(draws, num_samples=5)
        assert az.bfmi(draws)["energy"].min() > 0.3 and az.psense(draws, group="prior")["couplings"].max() < 0.3


def own_model(observed=None, n_trials=6, sampled_inputs=False):
    couplings = pyro.sample("couplings", dist.Laplace(0.0, 0.4).expand([4, 4]).to_event(2))
    inputs = torch.linspace(-1, 1, n_trials * 21).reshape(n_trials, 21, 1)
    if sampled_inputs:
        inputs = pyro.sample("inputs", dist.Normal(0.0, 1.0).expand([21, 1]).to_event(2))
    network = kp.KineticIsing(couplings, input_weights=torch.ones(4, 1), n_hidden=1)
    with pyro.plate("trials", n_trials):
        pyro.sample("spins", kp.HiddenKineticIsing(network, 20, inputs=inputs), obs=observed)


@pytest.mark.parametrize("n_draws", [5, 6])  # the second is also the number of trials
@pytest.mark.parametrize("sampled_inputs", [False, True])
def test_draws_run_at_once_score_as_they_do_in_turn(n_draws, sampled_inputs):
    pyro.set_rng_seed(0)
    prior = Predictive(own_model, num_samples=n_draws, parallel=True)(sampled_inputs=sampled_inputs)
    assert prior.pop("spins").shape == (n_draws, 6, 21, 3)
    given = {name: values[:, 0] for name, values in prior.items()}
    predictive = Predictive(own_model, given, parallel=True)
    assert predictive(sampled_inputs=sampled_inputs)["spins"].shape == (n_draws, 6, 21, 3)
    site = predictive.get_vectorized_trace(SEEN[:6], sampled_inputs=sampled_inputs).nodes["spins"]
    for draw, found in enumerate(site["fn"].log_prob(site["value"])):
        model = pyro.condition(own_model, {name: values[draw] for name, values in given.items()})
        one = pyro.poutine.trace(model).get_trace(SEEN[:6], sampled_inputs=sampled_inputs).nodes["spins"]
        torch.testing.assert_close(found, one["fn"].log_prob(SEEN[:6]))


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_from_pyro_keeps_the_log_likelihood():
    if not hasattr(_arviz(), "from_pyro"):
        pytest.skip("This version of ArviZ has no converter for Pyro.")
    pyro.set_rng_seed(0)
    sampler = MCMC(NUTS(own_model, max_tree_depth=3), num_samples=6, warmup_steps=10, disable_progbar=True)
    sampler.run(SEEN[:6])
    networks = kp.KineticIsing(sampler.get_samples(group_by_chain=True)["couplings"], None, torch.ones(4, 1), None, 1)
    with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
        ours = kp.to_arviz(networks, SEEN[:6], inputs=torch.linspace(-1, 1, 126).reshape(6, 21, 1), seed=0)
    np.testing.assert_allclose(_arviz().from_pyro(sampler).log_likelihood["spins"], ours.log_likelihood["spins"])


@pytest.mark.parametrize("observed", [None, SEEN[:6]])
def test_the_rendered_model_has_the_edges_into_the_spins(observed):
    relations = get_model_relations(own_model, (observed,), {"sampled_inputs": True})
    assert set(relations["sample_sample"]["spins"]) == {"couplings", "inputs"}


def test_own_draws_with_switched_signs_reach_the_diagnostics(tmp_path):
    generator = np.random.default_rng(0)
    near = TRUTH.couplings.numpy() + generator.normal(0, 0.02, (2, 150, 4, 4))
    signs = np.ones((2, 150, 4))
    signs[..., 3] = generator.choice([-1, 1], (2, 150))
    networks = kp.KineticIsing(near * signs[..., None] * signs[..., None, :])
    alignment = kp.align(networks, TRUTH)
    np.testing.assert_allclose(alignment.network.couplings, near)
    np.testing.assert_array_equal(alignment.apply(np.ones((2, 150, 7, 4)))[:, :, 0], signs)
    draws = kp.to_arviz(networks, SEEN, others={"noise": near[..., 0]}, seed=0)
    assert draws.posterior["couplings"].std(("chain", "draw")).max() < 0.025 and draws.attrs["converged"]
    one = kp.log_evidence(TRUTH.replace(couplings=near[1, 5]), SEEN)
    np.testing.assert_allclose(draws.log_likelihood["spins"][1, 5], one)
    hidden = kp.align(draws, TRUTH).apply(kp.hidden_posterior(draws, n_draws=20).magnetization)
    np.testing.assert_allclose(hidden, kp.infer(TRUTH, SEEN).magnetization, atol=0.05)
    assert kp.plot.couplings(draws).get_xlabel() == "from spin"
    kp.write_report(draws, tmp_path / "report.html")
    assert "2 chain(s) of 150 draws" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(kp.InputError, match="to_arviz"):
        kp.predictive_check(networks, SEEN)


def test_svi_that_stops_short_says_so_even_where_its_elbo_looks_flat():
    generator = np.random.default_rng(0)
    flat_elbo = generator.normal(size=500)
    probes = generator.normal(size=(100, 30))
    assert judge_guide(flat_elbo, probes, -probes) == []
    one = np.arange(30) == 7
    assert judge_guide(flat_elbo, probes, 2 * one - probes)  # its mean is two deviations off
    assert judge_guide(flat_elbo, probes, np.where(one, -0.1, -1) * probes)  # it has a tenth of the variance


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_prior_that_fixes_a_hidden_spins_sign_starts_on_that_side(seed):
    def only_excitatory(n_spins):
        return pyro.sample("couplings", dist.HalfNormal(0.5).expand([n_spins, n_spins]).to_event(2))

    couplings = np.zeros((4, 4))
    couplings[:, 3] = 0.8
    seen = kp.KineticIsing(couplings).simulate(10, n_trials=30, seed=seed)[..., :3]
    # A coupling that the fit finds negative starts at the edge of the prior, and SVI takes long to leave it.
    options = {"method": "svi", "n_iterations": 5000, "n_draws": 100}
    draws = kp.sample_couplings(seen, 1, prior=only_excitatory, **options, seed=seed)
    outputs = draws.posterior["couplings"].values[..., :3, 3].reshape(-1, 3)
    assert draws.attrs["converged"] and (np.abs(outputs.mean(0) - 0.8) < 4 * outputs.std(0)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
def test_laplace_covers_the_strength_where_half_the_spins_are_hidden():
    n_covered = 0
    for seed in range(100, 120):
        seen = kp.KineticIsing.random(6, seed=seed).simulate(20, n_trials=15, seed=seed)[..., :3]
        draws = kp.sample_couplings(seen, 3, method="laplace", prior="hierarchical", n_chains=1, n_draws=100, seed=seed)
        lower, upper = draws.posterior["coupling_strength"].quantile([0.05, 0.95])
        n_covered += bool(lower < 1 < upper)
    assert n_covered >= binom.ppf(0.001, 20, 0.9)
