"""The Bayesian workflow in all three families, for `sample_couplings` and for a user's own model."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, Predictive

import kinising_ppl as kp
from kinising_ppl.core.arviz_versions import _arviz
from kinising_ppl.learning.likelihoods.glauber import FlipLikelihood

COUPLINGS = np.array([[0.1, 0.0, 0.6], [0.3, 0.0, 0.5], [0.0, 0.0, 0.4]])
FAMILIES = {
    "spins": (kp.KineticIsing, lambda network, **more: kp.HiddenKineticIsing(network, 30, **more), 30),
    "flips": (kp.Glauber, kp.HiddenGlauber, 15.0),
    "traces": (kp.SoftSpins, lambda network: kp.HiddenSoftSpins(network, [0.0, 0.5, 1.0]), 6.0),
}
ROUGH = "ignore::kinising_ppl.ConvergenceWarning", "ignore:.*(Pareto|shape parameter|posterior variance)"


def seen(name, n_trials, couplings=COUPLINGS, seed=0):
    kind, _, length = FAMILIES[name]
    return kp.hide(kind(couplings).simulate(length, n_trials=n_trials, seed=seed), [2])


@pytest.mark.slow
@pytest.mark.arviz
@pytest.mark.filterwarnings(*ROUGH)
@pytest.mark.parametrize("name", FAMILIES)
def test_the_whole_workflow(name, tmp_path):
    data = seen(name, 20)
    n_warmup = 20 if name == "traces" else 100  # an iteration for soft spins takes a second
    short = {"n_chains": 1, "n_warmup": n_warmup, "n_draws": 40, "n_iterations": 300, "seed": 0}
    draws = {method: kp.sample_couplings(data, method=method, **short) for method in ("nuts", "svi", "laplace")}
    kp.save(draws["nuts"], tmp_path / "draws.nc")
    nuts = kp.load(tmp_path / "draws.nc")
    assert nuts.log_likelihood[name].shape == (1, 40, 20) and np.isfinite(nuts.log_likelihood[name]).all()
    for group in ("prior_predictive", "posterior_predictive"):
        assert nuts[group][name].shape[2:] == nuts.observed_data[name].shape
    assert len(_arviz().compare(draws)) == 3
    posterior, prior = (kp.predictive_check(nuts, group=group, seed=0).summary() for group in ("posterior", "prior"))
    assert posterior.passed.all() and (prior.rms_spread > posterior.rms_spread).all()
    assert kp.hidden_posterior(nuts, n_draws=10).unseen[..., 2].all()
    mean = kp.align(nuts, FAMILIES[name][0](COUPLINGS, n_hidden=1)).network.couplings.numpy()
    deviations = nuts.posterior["couplings"].std(("chain", "draw")).values
    assert (np.abs(mean - COUPLINGS) < 4 * deviations)[:2, :2].all() and (deviations[:2, :2] < 0.6).all()
    choice = kp.cross_validate(data, 1, penalty=[1.0, 1e4], n_folds=2, seed=0)
    assert choice.summary().score.idxmax() == 0


@pytest.mark.parametrize("name", ["flips", "traces"])
@pytest.mark.slow
def test_a_batch_of_networks_is_its_members(name):
    kind = FAMILIES[name][0]
    couplings = torch.tensor(COUPLINGS * np.linspace(0.2, 1, 6).reshape(2, 3, 1, 1), requires_grad=True)
    scales = torch.tensor([1.0, 2.0, 3.0])
    options = {"rate": scales} if name == "flips" else {"noise": scales[:, None]}
    batch, data = kind(couplings, n_hidden=1, **options), seen(name, 4)
    evidence = kp.log_evidence(batch, data)
    one = kind(couplings[1, 2], n_hidden=1, **dict.fromkeys(options, 3.0))
    assert evidence.shape == (2, 3, 4) and batch.simulate(2.0, seed=0).shape == (2, 3)
    torch.testing.assert_close(evidence[1, 2], kp.log_evidence(one, data))
    gradients = (torch.autograd.grad(each.sum(), couplings)[0] for each in (evidence[1, 2], kp.log_evidence(one, data)))
    torch.testing.assert_close(*gradients)
    for verb in (kp.infer, kp.sample_paths, kp.filter_spins, kp.predictive_check, kp.irreversibility):
        with pytest.raises(kp.InputError, match="batch"):
            verb(batch, data)
    for verb in (kp.entropy_production, kp.plot.couplings, lambda networks: kp.align(networks, one)):
        with pytest.raises(kp.InputError, match="batch"):
            verb(batch)


@pytest.mark.arviz
@pytest.mark.filterwarnings(*ROUGH, "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["flips", "traces"])
def test_an_own_model_reaches_predictive_and_arviz(name):
    kind, law, _ = FAMILIES[name]

    def network(strength):
        return kind(strength[..., None, None] * torch.tensor(COUPLINGS), n_hidden=1)

    def model(data=None):
        pyro.sample(name, law(network(pyro.sample("strength", dist.Uniform(0.0, 1.2)))), obs=data)

    pyro.set_rng_seed(0)
    for parallel in (False, True):
        drawn = Predictive(model, num_samples=3, parallel=parallel)()[name]
        assert drawn.shape == (3,) and [each.ever_seen.tolist() for each in drawn] == [[True, True, False]] * 3
    data = seen(name, 3)
    sampler = MCMC(NUTS(model, max_tree_depth=2), num_samples=8, warmup_steps=4, disable_progbar=True)
    sampler.run(data)
    strengths = sampler.get_samples(group_by_chain=True)["strength"]
    ours = kp.to_arviz(network(strengths), data, others={"strength": strengths}, seed=0).log_likelihood[name]
    np.testing.assert_allclose(ours[0, 5], kp.log_evidence(network(strengths[0, 5]), data))
    if hasattr(_arviz(), "from_pyro"):
        np.testing.assert_allclose(_arviz().from_pyro(sampler).log_likelihood[name], ours.sum("trial"))
    with pyro.plate("trials", 3), pytest.raises(ValueError, match="outside any plate of trials"):
        pyro.poutine.trace(
            lambda: pyro.sample(name, law(network(strengths[0, 0])), obs=data)
        ).get_trace().log_prob_sum()


def test_an_unstable_draw_of_a_soft_prior_is_nan_with_a_warning():
    networks = kp.SoftSpins(torch.tensor([0.5, 2.0]).reshape(2, 1, 1), allow_unstable=True)
    with pytest.warns(kp.DataWarning, match="unstable"):
        stable, unstable = kp.HiddenSoftSpins(networks, [0.0, 1.0]).sample()
    assert stable.ever_seen.all() and not unstable.ever_seen.any()
    assert kp.HiddenSoftSpins(networks).log_prob(stable).isfinite().tolist() == [True, False]
    with pytest.raises(kp.InputError, match="keep those whose is_stable"):
        networks.member((1,)).simulate()


@pytest.mark.arviz
@pytest.mark.filterwarnings(*ROUGH)
@pytest.mark.parametrize("name", FAMILIES)
def test_groups_of_unequal_size_reach_loo(name, tmp_path):
    generator = np.random.default_rng(0)
    kind = FAMILIES[name][0]
    near = COUPLINGS + generator.normal(0, 0.02, (2, 30, 2, 3, 3))
    signs = np.ones((2, 30, 1, 3))
    signs[..., 2] = generator.choice([-1, 1], (2, 30, 1))
    networks = kind(near * signs[..., None] * signs[..., None, :])
    data = {"rat": seen(name, 2), "mouse": seen(name, 3, seed=1)}
    kp.save(kp.to_arviz(networks, data, seed=0), tmp_path / "draws.nc")
    draws = kp.load(tmp_path / "draws.nc")
    assert draws.posterior["couplings"].sel(group="mouse").std(("chain", "draw")).max() < 0.03
    by_trial = draws.log_likelihood[name]
    assert by_trial.group_of_trial.values.tolist() == ["rat"] * 2 + ["mouse"] * 3
    np.testing.assert_allclose(by_trial[1, 7, 2:], kp.log_evidence(kind(near[1, 7, 1]), data["mouse"]))
    by_group = kp.to_arviz(networks, data=list(data.values()), by="group", seed=0)
    np.testing.assert_allclose(by_group.log_likelihood[name][..., 1], by_trial[..., 2:].sum("trial"))
    assert _arviz().loo(draws, pointwise=True).pareto_k.size == 5
    with pytest.raises(kp.InputError, match="one group's networks"):
        kp.predictive_check(draws)
    with pytest.raises(kp.InputError, match="one data set for each"):
        kp.to_arviz(networks, [data["rat"]])


@pytest.mark.filterwarnings(*ROUGH)
def test_alignment_keeps_the_roles_and_signs_that_all_draws_share():
    generator = np.random.default_rng(0)
    mask = np.zeros((4, 4), dtype=bool)
    mask[[0, 1, 2, 3], [2, 3, 2, 3]] = True
    spins = kp.KineticIsing(0.5 * mask).simulate(5, seed=0)[:, :2]
    given = generator.normal(0, 0.7, (2, 100, 4, 4)) * mask
    given[..., 1, 3] = np.abs(given[..., 1, 3])  # as under a prior for an excitatory spin

    def aligned(align):
        return kp.to_arviz(kp.KineticIsing(given, n_hidden=2), spins, align, seed=0).posterior["couplings"].values

    found = aligned(None)
    np.testing.assert_array_equal(np.abs(found), np.abs(given))
    assert (found[..., 1, 3] > 0).all() and len(np.unique(np.sign(found[..., 0, 2]))) == 1
    assert aligned(True)[..., ~mask].any() and not aligned("signs")[..., ~mask].any()
    np.testing.assert_array_equal(aligned(False), given)


@pytest.mark.parametrize(("n_draws", "n_groups", "n_trials"), [(1, 1, 1), (2, 2, 2), (3, 2, 3), (3, 3, 1), (4, 2, 3)])
def test_draws_at_once_are_right_or_refused_with_the_mend(n_draws, n_groups, n_trials):
    pyro.set_rng_seed(0)
    biases = torch.randn(n_trials, 2)
    spins = 2.0 * torch.randint(2, (n_groups, n_trials, 5, 2)) - 1

    def model(data):
        shared = pyro.sample("shared", dist.Normal(0.0, 1.0).expand([2, 2]).to_event(2))
        with pyro.plate("groups", n_groups, dim=-2), pyro.plate("trials", n_trials, dim=-1):
            pyro.sample("spins", kp.HiddenKineticIsing(kp.KineticIsing(2 * shared, biases), 4), obs=data)

    given = torch.randn(n_draws, 2, 2)
    expected = torch.stack(
        [kp.HiddenKineticIsing(kp.KineticIsing(2 * each, biases), 4).log_prob(spins) for each in given]
    )

    def at_once(program):
        site = Predictive(program, {"shared": given}, parallel=True).get_vectorized_trace(spins).nodes["spins"]
        return site["fn"].log_prob(spins)

    torch.testing.assert_close(at_once(kp.models.vectorised(model)), expected)
    if n_draws > 1 and n_draws in (n_groups, n_trials):
        with pytest.raises(kp.InputError, match="@kp.models.vectorised"):
            at_once(model)
    elif n_trials == 1:
        torch.testing.assert_close(at_once(model), expected)
    else:  # the couplings and the biases cannot even make a network
        with pytest.raises(kp.InputError, match="must broadcast"):
            at_once(model)


def test_validate_args_refuses_values_outside_the_support():
    law = kp.HiddenKineticIsing(kp.KineticIsing.random(3, seed=0), 4, validate_args=True).expand([2])
    spins = kp.KineticIsing.random(3, seed=0).simulate(4, n_trials=2, seed=0)
    assert law.log_prob(spins).isfinite().all()
    with pytest.raises(ValueError, match="support"):
        law.log_prob((spins + 1) / 2)


@pytest.mark.filterwarnings(*ROUGH)
def test_a_wild_step_of_nuts_never_computes_the_evidence_of_a_huge_rate(monkeypatch):
    by_trial = FlipLikelihood.by_trial

    def guarded(likelihood, network):
        assert network.rate < 1e4
        return by_trial(likelihood, network)

    monkeypatch.setattr(FlipLikelihood, "by_trial", guarded)
    draws = kp.sample_couplings(seen("flips", 5), n_chains=1, n_warmup=5, n_draws=30, target_accept=0.1, seed=0)
    assert draws.sample_stats["diverging"].any()
