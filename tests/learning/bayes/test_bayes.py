import warnings

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, TraceEnum_ELBO
from references import completions, with_gaps
from scipy import stats

import kinising_ppl as kp
from kinising_ppl.core.data.trials import as_trials
from kinising_ppl.learning.bayes.judging import judge_chains
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.priors.program import PRIORS, Prior
from kinising_ppl.learning.terms.term import Specification

NETWORK = kp.KineticIsing.random(4, 2.0, n_hidden=1, seed=1)
SEEN = NETWORK.simulate(30, n_trials=30, seed=0)[..., :3]


def test_log_prob_and_its_gradient_equal_the_enumerated_program():
    generator = np.random.default_rng(0)
    tensors = [torch.tensor(generator.normal(size=shape), requires_grad=True) for shape in [(5, 5), (5,), (5, 2)]]
    network, inputs = kp.KineticIsing(*tensors, n_hidden=2), generator.normal(size=(9, 2))
    observed = with_gaps(network.simulate(n_trials=3, inputs=inputs, seed=0)[..., :3], 0.1, 0)
    ours = kp.HiddenKineticIsing(network, inputs=inputs).log_prob(observed).sum()
    elbo = TraceEnum_ELBO(max_plate_nesting=1)
    theirs = -elbo.differentiable_loss(lambda: kp.models.kinetic_ising(network, observed, inputs=inputs), lambda: None)
    found, expected = ([value, *torch.autograd.grad(value, tensors)] for value in (ours, theirs))
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)


def test_samples_have_the_probabilities_of_log_prob():
    spins, paths = kp.HiddenKineticIsing(NETWORK.replace(n_hidden=2), 2), completions(np.full((3, 2), np.nan))
    torch.manual_seed(0)
    counts = np.bincount((spins.sample((50_000,)).reshape(-1, 6) > 0).numpy() @ 2 ** np.arange(5, -1, -1), minlength=64)
    assert stats.chisquare(counts, 50_000 * spins.log_prob(paths).exp().numpy()).pvalue > 0.001


def test_batches_plates_and_predictive():
    def model(observed=None):
        couplings = pyro.sample("couplings", dist.Normal(0.0, 0.5).expand([4, 4]).to_event(2))
        with pyro.plate("trials", 30):
            pyro.sample("spins", kp.HiddenKineticIsing(kp.KineticIsing(couplings, n_hidden=1), 30), obs=observed)

    for parallel in (False, True):
        draws = Predictive(model, num_samples=5, parallel=parallel)()
        assert draws["spins"].shape == (5, 30, 31, 3)
    couplings = draws["couplings"].reshape(5, 1, 4, 4)
    found = kp.HiddenKineticIsing(kp.KineticIsing(couplings, n_hidden=1), 30).log_prob(SEEN)
    expected = [kp.log_evidence(kp.KineticIsing(matrix[0], n_hidden=1), SEEN) for matrix in couplings]
    torch.testing.assert_close(found, torch.stack(expected))


@pytest.fixture(scope="module")
def draws():
    options = {"coupling_strength": 2.0, "bias_scale": 0, "n_chains": 2, "n_warmup": 100, "n_draws": 300}
    return kp.sample_couplings(kp.Recording(SEEN, names=list("abc")), 1, n_workers=1, seed=0, **options)


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # few trials, as the manual explains
def test_arviz_and_the_package_take_the_draws(draws):
    table = az.summary(draws, round_to=4)
    assert len(table) == 16 and float(table.r_hat.max()) < 1.1
    assert az.plot_trace(draws) is not None
    plain = kp.sample_couplings(SEEN, method="svi", n_iterations=500, n_draws=100, seed=0)
    assert list(az.compare({"none": plain, "one": draws}).index) == ["one", "none"]
    loo, in_sample = az.loo(draws), float(draws.log_likelihood["spins"].mean(("chain", "draw")).sum())
    assert in_sample - 20 < (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) < in_sample

    couplings = draws.posterior["couplings"]
    assert draws.attrs["r_hat"] == pytest.approx(az.rhat(draws)["couplings"].max().item())
    network = kp.KineticIsing(couplings.values[1, 7], n_hidden=1)
    np.testing.assert_allclose(draws.log_likelihood["spins"][1, 7], kp.log_evidence(network, SEEN))
    assert list(couplings.target.values) == ["a", "b", "c", "hidden 1"]
    assert draws.prior["couplings"].std() == pytest.approx(1.0, abs=4 / np.sqrt(2 * 3200))
    assert draws.posterior_predictive["spins"].shape == (2, 300, 30, 31, 3)
    truth = kp.align(NETWORK, kp.KineticIsing(couplings.mean(("chain", "draw")).values, n_hidden=1)).network
    assert (
        np.abs((couplings.mean(("chain", "draw")) - truth.couplings.numpy()) / couplings.std(("chain", "draw"))).max()
        < 4
    )
    assert kp.predictive_check(draws, seed=0).summary().share_inside.min() > 0.6
    hidden, best = kp.hidden_posterior(draws).magnetization[..., 3], kp.infer(truth, SEEN).magnetization[..., 3]
    assert np.corrcoef(hidden.ravel(), best.ravel())[0, 1] > 0.95


@pytest.mark.parametrize("method", ["svi", "nuts"])
@pytest.mark.slow
def test_the_posterior_of_one_coupling_matches_quadrature(method):
    spins = kp.KineticIsing([[0.5]]).simulate(60, seed=0)
    grid, same = np.linspace(-3, 3, 2001), float((spins[1:] * spins[:-1]).sum())
    weights = np.exp(same * grid - 60 * np.log(np.cosh(grid)) - grid**2 / 2)
    mean = np.average(grid, weights=weights)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = kp.sample_couplings(spins, method=method, bias_scale=0, n_warmup=200, seed=0).posterior["couplings"]
    assert abs(found.mean() - mean) < 4 * spread / np.sqrt(500) and abs(found.std() / spread - 1) < 4 / np.sqrt(1000)


def prior_draws(prior, size):
    """One coupling of a single spin under each prior with k = 0.3, written out afresh."""
    generator = np.random.default_rng(0)
    if prior == "laplace":
        return generator.laplace(0, 0.3 / np.sqrt(2), size)
    scale = 0.3 if prior == "normal" else 0.3 * np.exp(generator.normal(size=size))
    if prior == "horseshoe":
        scale = scale * np.abs(generator.standard_cauchy(size))
        scale = 3 * scale / np.sqrt(9 + scale**2)
    return scale * generator.normal(size=size)


@pytest.mark.parametrize("prior", PRIORS)
def test_each_prior_has_its_own_law_and_no_other(prior):
    design = likelihood_of(as_trials([[1], [-1]]), 0, Specification()).design
    law = Prior.from_scales(design, kind=prior, coupling_strength=0.3, bias_scale=0, input_scale=1)
    torch.manual_seed(0)
    drawn = [abs(law.draw()["couplings"].item()) for _ in range(3000)]
    for other in PRIORS:
        assert (stats.ks_2samp(drawn, np.abs(prior_draws(other, 100_000))).pvalue > 0.001) == (other == prior)


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS)
def test_each_prior_gives_its_own_posterior(prior):
    spins = np.ones((13, 1))
    spins[0] = -1  # eleven steps that keep the sign and one that does not: far more than k = 0.3 expects

    def posterior_mean(name):
        values = prior_draws(name, 1_000_000)
        return np.average(values, weights=np.exp(10 * values - 12 * np.logaddexp(values, -values)))

    options = {"coupling_strength": 0.3, "bias_scale": 0, "n_chains": 2, "n_warmup": 200, "target_accept": 0.95}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kp.ConvergenceWarning)  # the horseshoe has a divergence now and then
        found = kp.sample_couplings(spins, prior=prior, n_draws=750, seed=0, **options)
    error = az.mcse(found, var_names="couplings")["couplings"].item()
    mean = found.posterior["couplings"].mean().item()
    assert abs(mean - posterior_mean(prior)) < 4 * error
    assert prior == "normal" or abs(mean - posterior_mean("normal")) > 4 * error


@pytest.mark.arviz
def test_chains_in_different_modes_are_reported():
    values = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 500, 2, 2)))
    assert judge_chains({"couplings": values}, 0, True)[1] == []
    values[0] += 3
    assert "different modes" in judge_chains({"couplings": values}, 0, True)[1][0]
    assert "hidden" not in judge_chains({"couplings": values}, 0, False)[1][0]
    assert judge_chains({"couplings": values[:1]}, 0, False)[0] < 1.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
def test_draws_do_not_depend_on_the_workers():
    one, two = (kp.sample_couplings(SEEN, 1, n_chains=2, n_warmup=5, n_draws=5, n_workers=n, seed=0) for n in (1, 2))
    np.testing.assert_allclose(one.posterior["couplings"], two.posterior["couplings"], atol=1e-8)
