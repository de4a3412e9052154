"""`SpinChain` and `kinetic_step` against Pyro's own `DiscreteHMM`, and the program under stock Pyro."""

import itertools
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, infer_discrete
from pyro.infer.autoguide import AutoNormal

import kinising_ppl as kp

H, T = 3, 7
STATES = kp.spin_states(H, torch.float64)
EMISSIONS = {
    "channel": lambda spins, w: dist.Bernoulli(logits=spins @ w).to_event(1),
    "gaussian": lambda spins, w: dist.Normal(spins @ w, 0.7).to_event(1),
    "sharp": lambda spins, w: dist.Normal(spins @ w, 0.02).to_event(1),
    "counts": lambda spins, w: dist.Poisson((spins @ w[:, 0]).exp()),
    "classes": lambda spins, w: dist.Categorical(logits=spins @ w),
    "correlated": lambda spins, w: dist.MultivariateNormal(spins @ w, torch.eye(2, dtype=w.dtype) + 0.5),
}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        pyro.clear_param_store()
        yield


def parameters(scale=1.0):
    shapes = (H, H), (T - 1, H), (H, 2)
    return [
        (size * torch.randn(shape, dtype=torch.float64)).requires_grad_()
        for shape, size in zip(shapes, (scale, 1, 1), strict=True)
    ]


def as_hmm(couplings, drive, emission):
    """Pyro's chain makes a step before its first reading, so that one is uniform."""
    logits = (STATES @ couplings.T + drive[:, None]) @ STATES.T
    return dist.DiscreteHMM(0 * logits[0, 0], torch.cat([0 * logits[:1], logits]).log_softmax(-1), emission)


@pytest.mark.parametrize("scale", [1.0, 100.0])
@pytest.mark.parametrize("kind", EMISSIONS)
def test_value_and_gradient_are_those_of_pyros_chain_and_of_the_enumerated_program(kind, scale):
    couplings, drive, weights = leaves = parameters(scale)
    chain = kp.SpinChain(couplings, drive, EMISSIONS[kind](STATES, weights))
    readings = chain.sample()

    def program():
        row = None
        for t in pyro.markov(range(T)):
            row = kp.models.kinetic_step(t, row, couplings, drive[t - 1])
            pyro.sample(f"reading_{t}", EMISSIONS[kind](row, weights), obs=readings[t])

    ours = chain.log_prob(readings)
    gradients = torch.autograd.grad(ours, leaves)
    others = [-TraceEnum_ELBO(max_plate_nesting=0).differentiable_loss(program, lambda: None)]
    if scale == 1:  # Pyro's chain multiplies probabilities, which underflow
        others.append(as_hmm(couplings, drive, EMISSIONS[kind](STATES, weights)).log_prob(readings))
    for theirs in others:
        torch.testing.assert_close(
            (ours, *gradients), (theirs, *torch.autograd.grad(theirs, leaves)), atol=1e-8, rtol=0
        )
    means = kp.enumerate_marginals(program).mean
    expected = torch.tensor([[means[f"hidden_{t}_{i}"] for i in range(H)] for t in range(T)], dtype=torch.float64)
    torch.testing.assert_close(chain.posterior(readings).magnetization, expected, atol=1e-8, rtol=0)


def test_samples_and_posterior_paths_have_the_laws_that_log_prob_gives():
    emission = dist.Bernoulli(logits=kp.spin_states(2) @ torch.tensor([1.5, -0.5]))
    chain = kp.SpinChain(torch.tensor([[0.5, -1.0], [0.8, 0.2]]), torch.tensor([[0.3, 0], [-1.0, 0.4]]), emission)
    outcomes = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3)))
    readings, spins = chain.sample_with_spins((40_000,))
    matches = (readings[:, None] == outcomes).all(-1)
    torch.testing.assert_close(matches.float().mean(0), chain.log_prob(outcomes).exp(), atol=2 / 40_000**0.5, rtol=0)
    kept = spins[matches[:, 5]].flatten(1)
    drawn = chain.posterior(outcomes[5]).sample((len(kept),)).flatten(1)
    torch.testing.assert_close(
        drawn.T @ drawn / len(kept), kept.T @ kept / len(kept), atol=4 * (2 / len(kept)) ** 0.5, rtol=0
    )


def test_batches_and_missing_readings():
    couplings, drive, weights = parameters()
    emission = EMISSIONS["gaussian"](STATES, weights)
    many = torch.stack([couplings, -couplings])[:, None]
    readings = kp.SpinChain(couplings, drive, emission).sample((4,))
    batch = kp.SpinChain(many, drive, emission).log_prob(readings)
    singles = torch.stack([kp.SpinChain(each[0], drive, emission).log_prob(one) for each in many for one in readings])
    uneven = torch.arange(8.0).double()
    gradients = [
        torch.autograd.grad(each.ravel() @ uneven, (couplings, drive, weights), retain_graph=True)
        for each in (batch, singles)
    ]
    torch.testing.assert_close((batch.ravel(), *gradients[0]), (singles, *gradients[1]))

    holed = readings[0].clone()
    holed[-2:] = holed[:, 1] = torch.nan
    shorter = kp.SpinChain(couplings, drive[:-2], dist.Normal(STATES @ weights[:, 0], 0.7))
    ours = kp.SpinChain(couplings, drive, emission).log_prob(holed)
    torch.testing.assert_close(ours, shorter.log_prob(holed[:-2, 0]))
    assert torch.autograd.grad(ours, weights)[0].isfinite().all()
    masked = kp.SpinChain(couplings, drive, shorter.emission, mask=torch.arange(T) < T - 2)
    torch.testing.assert_close(masked.log_prob(readings[0, :, 0]), ours)


def test_bad_shapes_and_too_many_spins_are_refused():
    with pytest.raises(kp.InputError, match=r"\(8, 3\) must broadcast to \(time, 8\)"):
        kp.SpinChain(torch.eye(3), 0.0, dist.Normal(STATES, 1.0))
    with pytest.raises(kp.InputError, match="at most 16"):
        kp.SpinChain(torch.eye(40), 0.0, dist.Normal(0.0, 1.0))
    chain = kp.SpinChain(torch.eye(3), 0.0, dist.Normal(STATES, 1.0).to_event(1))
    with pytest.raises(kp.InputError, match=r"\('time', 3\).*\(5, 2\)"):
        chain.log_prob(torch.zeros(5, 2))
    with pytest.raises(kp.InputError, match="duration="):
        chain.sample()
    certain = kp.SpinChain(torch.eye(1), 0.0, dist.Delta(kp.spin_states(1)[:, 0]))
    assert certain.log_prob(torch.tensor([1.0, 0.0])) == -torch.inf
    assert certain.log_prob(torch.tensor([1.0, -1.0])).exp().item() == pytest.approx(
        torch.tensor(-2.0).sigmoid().item() / 2
    )


@kp.models.vectorised
def channel(readings=None, batch_size=None):
    couplings = pyro.sample("couplings", dist.Normal(0.0, 1.0).expand([2, 2]).to_event(2))
    with pyro.plate("trials", 40, subsample_size=batch_size) as batch:
        chain = kp.SpinChain(couplings, 0.0, dist.Bernoulli(logits=2 * kp.spin_states(2)).to_event(1), 50)
        pyro.sample("readings", chain, obs=None if readings is None else readings[batch])


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
def test_minibatches_of_svi_recover_the_couplings_and_reach_arviz():
    truth = torch.tensor([[0.8, 0.0], [-0.6, 0.3]])
    readings = Predictive(channel, {"couplings": truth[None]}, parallel=True)()["readings"][0]
    guide = AutoNormal(channel)
    svi = SVI(channel, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), Trace_ELBO())
    for _ in range(300):
        svi.step(readings, 20)
    couplings = Predictive(channel, guide=guide, num_samples=50, return_sites=["couplings"])(readings)["couplings"]
    assert ((couplings.mean((0, 1)) - truth).abs() < 4 * couplings.std((0, 1))).all() and couplings.std(0).max() < 0.2
    emission = dist.Bernoulli(logits=2 * kp.spin_states(2)).to_event(1)
    draws = kp.to_arviz(kp.SpinChain(couplings[:, :, None], 0.0, emission), readings, seed=0)
    assert draws.log_likelihood["readings"].shape == (1, 50, 40)
    assert draws.posterior_predictive["readings"].shape == (1, 50, 40, 50, 2)
    assert pickle.loads(pickle.dumps(channel)) is channel


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_follows_new_parameters():
    couplings, drive, weights = parameters()
    readings = kp.SpinChain(couplings, drive, EMISSIONS["gaussian"](STATES, weights)).sample()

    def evidence(couplings, weights):
        return kp.SpinChain(couplings, 0.3, EMISSIONS["gaussian"](STATES, weights)).log_prob(readings)

    traced = torch.jit.trace(evidence, (couplings, weights), check_trace=False)
    values = [each(2 * couplings, -weights) for each in (traced, evidence)]
    torch.testing.assert_close(*((value, *torch.autograd.grad(value, (couplings, weights))) for value in values))


NETWORK = kp.KineticIsing.random(4, 2.0, n_hidden=2, seed=0)
SEEN = NETWORK.simulate(3, n_trials=6, seed=0)[..., :2]


@pytest.mark.parametrize(("name", "spin"), [("seen", 0), ("hidden", 3)])
@pytest.mark.parametrize("joint", [False, True])
def test_do_agrees_with_clamp(name, spin, joint):
    clamped = pyro.do(kp.models.kinetic_ising, {f"{name}_{t}_{spin}": torch.tensor(1.0) for t in range(4)})
    ours = clamped(NETWORK, n_steps=3, n_trials=20_000, joint=joint)[-1].mean(0)
    theirs = NETWORK.simulate(3, n_trials=20_000, clamp={spin: 1}, seed=0)[:, -1].mean(0)
    torch.testing.assert_close(ours, theirs, atol=4 * (2 / 20_000) ** 0.5, rtol=0)


def test_do_and_condition_work_under_enumeration():
    values = {f"hidden_{t}_2": torch.tensor(1.0) for t in range(4)}
    shown = torch.cat([SEEN[0], torch.ones(4, 1)], 1)
    couplings = NETWORK.couplings.clone()
    couplings[2] = 0
    for handler, network in ((pyro.condition, NETWORK), (pyro.do, NETWORK.replace(couplings=couplings))):
        found = kp.enumerate_marginals(handler(kp.models.kinetic_ising, values), NETWORK, SEEN[0]).mean["hidden_2_3"]
        torch.testing.assert_close(found, kp.infer(network.replace(n_hidden=1), shown).magnetization[2, 3])


def test_a_joint_site_gives_the_most_likely_path():
    decode = infer_discrete(kp.models.kinetic_ising, first_available_dim=-2, temperature=0)
    assert torch.equal(torch.stack(decode(NETWORK, SEEN, joint=True), 1), kp.most_likely_path(NETWORK, SEEN))


def test_the_program_takes_minibatches():
    def model(dim):
        with pyro.plate("batch", 6, subsample=torch.tensor([1, 4]), dim=dim) as batch:
            kp.models.kinetic_ising(NETWORK, SEEN[batch])

    elbo = TraceEnum_ELBO(max_plate_nesting=2)
    assert elbo.loss(model, lambda _: None, -1) == pytest.approx(
        -3 * kp.log_evidence(NETWORK, SEEN[[1, 4]]).sum().item()
    )
    with pytest.raises(kp.InputError, match="dim=-1"):
        elbo.loss(model, lambda _: None, -2)


def test_a_mixture_is_enumerated_in_torchs_default_type():
    both = torch.stack([NETWORK.couplings, -NETWORK.couplings]).float()

    def model():
        with pyro.plate("trials", 6):
            kind = pyro.sample("kind", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
            pyro.sample("spins", kp.HiddenKineticIsing(kp.KineticIsing(both[kind], n_hidden=2), 3), obs=SEEN)

    expected = (kp.log_evidence(kp.KineticIsing(both, n_hidden=2), SEEN[None]).exp().mean(0)).log().sum()
    assert TraceEnum_ELBO(max_plate_nesting=1).loss(model, lambda: None) == pytest.approx(-expected.item(), rel=1e-5)


def test_a_site_after_the_loop_gets_advice():
    def model():
        for t, row in enumerate(kp.models.kinetic_ising(NETWORK, SEEN[0])):
            pyro.sample(f"count_{t}", dist.Poisson(row[..., 2].exp()), obs=torch.tensor(1.0))

    with pytest.raises(kp.InputError, match="kinetic_step"):
        kp.enumerate_marginals(model)


def test_a_condition_of_the_users_keeps_its_axis_among_as_many_draws():
    @kp.models.vectorised
    def model():
        with pyro.plate("groups", 3):
            biases = pyro.sample("biases", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
            pyro.sample("spins", kp.HiddenKineticIsing(kp.KineticIsing(torch.zeros(1, 1), biases), 5))

    fixed = pyro.condition(model, {"biases": torch.tensor([[-20.0], [20.0], [20.0]])})
    assert Predictive(fixed, num_samples=3, parallel=True)()["spins"][..., 1:, 0].mean((0, 2)).tolist() == [-1, 1, 1]
