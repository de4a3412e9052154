"""torch's transforms give the right answer, or are refused by name."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, JitTrace_ELBO, JitTraceEnum_ELBO
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch.autograd import forward_ad

import kinising_ppl as kp

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit:DeprecationWarning")

NETWORK = kp.KineticIsing.random(3, 1.5, n_hidden=1, seed=0).replace(input_weights=np.ones((3, 1)))
INPUTS = torch.linspace(-1, 1, 9, dtype=torch.float64)[:, None]


def seen(seed):
    return NETWORK.simulate(n_trials=4, inputs=INPUTS, seed=seed)[..., :2].contiguous()


def model(observed, inputs):
    normal = dist.Normal(torch.zeros((), dtype=torch.float64), 1.0)
    shapes = {"couplings": (3, 3), "biases": (3,), "input_weights": (3, 1)}
    blocks = {name: pyro.sample(name, normal.expand(shape).to_event(len(shape))) for name, shape in shapes.items()}
    with pyro.plate("trials", 4):
        pyro.sample("spins", kp.HiddenKineticIsing(kp.KineticIsing(**blocks, n_hidden=1), inputs=inputs), obs=observed)


def test_the_traced_potential_and_its_gradient_are_the_plain_ones():
    start, plain, *_ = initialize_model(model, (seen(0), INPUTS))
    _, traced, *_ = initialize_model(model, (seen(0), INPUTS), jit_compile=True, skip_jit_warnings=True)
    generator = torch.Generator().manual_seed(0)
    for _ in range(5):
        point = {name: torch.randn(x.shape, dtype=x.dtype, generator=generator) for name, x in start.items()}
        torch.testing.assert_close(potential_grad(traced, point), potential_grad(plain, point), atol=1e-10, rtol=0)


def test_nuts_draws_the_same_posterior_with_the_jit():
    draws = []
    for jit in (False, True):
        pyro.set_rng_seed(0)
        sampler = MCMC(
            NUTS(model, jit_compile=jit, ignore_jit_warnings=True, max_tree_depth=3), 8, 8, disable_progbar=True
        )
        sampler.run(seen(0), INPUTS)
        draws.append(sampler.get_samples())
    torch.testing.assert_close(*draws, atol=1e-6, rtol=0)
    assert draws[0]["couplings"].std(0).min() > 0


@pytest.mark.parametrize("route", ["distribution", "program", "joint program"])
def test_a_traced_elbo_follows_new_parameters_data_and_inputs(route):
    def learnt(observed, inputs):
        network = NETWORK.replace(couplings=pyro.param("couplings", NETWORK.couplings.clone()))
        if route == "distribution":
            with pyro.plate("trials", 4):
                pyro.sample("spins", kp.HiddenKineticIsing(network, inputs=inputs), obs=observed)
        else:
            kp.models.kinetic_ising(network, observed, inputs=inputs, joint=route == "joint program")

    elbo = (JitTrace_ELBO if route == "distribution" else JitTraceEnum_ELBO)(
        max_plate_nesting=1, ignore_jit_warnings=True
    )
    with pyro.get_param_store().scope():
        for seed in range(3):
            data = seen(seed), INPUTS * (1 + seed)
            loss = elbo.loss_and_grads(learnt, lambda *_: None, *data)
            couplings = pyro.param("couplings").unconstrained()
            expected = -kp.log_evidence(NETWORK.replace(couplings=couplings), data[0], inputs=data[1]).sum()
            assert loss == pytest.approx(expected.item(), abs=1e-9)
            torch.testing.assert_close(couplings.grad, torch.autograd.grad(expected, couplings)[0], atol=1e-9, rtol=0)
            couplings.grad = None
            couplings.data += 0.2


def test_a_traced_sample_is_drawn_anew():
    def draw(couplings):
        return kp.HiddenKineticIsing(kp.KineticIsing(couplings), 30).sample()

    traced = torch.jit.trace(draw, torch.zeros(1, 1), check_trace=False)
    assert traced(torch.full((1, 1), 50.0)).diff(dim=0).abs().max() == 0
    assert traced(torch.full((1, 1), -50.0)).diff(dim=0).abs().min() == 2


JOBS = {
    "evidence": lambda network: kp.log_evidence(network, seen(0), inputs=INPUTS).sum(),
    **{
        method: lambda network, method=method: kp.infer(
            network, seen(0), inputs=INPUTS, method=method
        ).magnetization.sum()
        for method in ("exact", "enum", "cavity", "gibbs")
    },
    "theory": lambda network: kp.replica.solve(0.5, network.couplings.abs().mean()).overlap,
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", JOBS)
def test_what_a_transform_would_get_wrong_is_refused(name):
    def job(couplings):
        return JOBS[name](NETWORK.replace(couplings=couplings))

    couplings = NETWORK.couplings
    with forward_ad.dual_level(), pytest.raises(kp.InputError, match="Forward-mode"):
        job(forward_ad.make_dual(couplings, torch.ones_like(couplings)))
    for transform in (torch.func.grad(job), lambda x: torch.func.vmap(job)(x[None]), torch.func.jacfwd(job)):
        with pytest.raises(kp.InputError, match="torch.func"):
            transform(couplings)
    if name != "evidence":
        with pytest.raises(kp.InputError, match="torch.jit.trace"):
            torch.jit.trace(job, couplings)


@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
def test_inference_mode_changes_nothing():
    def results():
        recording = kp.Recording(seen(0), inputs=INPUTS.clone())
        network = NETWORK.replace(couplings=NETWORK.couplings.clone())
        options = {"n_iterations": 5, "n_warmup": 2, "n_chains": 1, "n_draws": 4, "seed": 0}
        draws = [kp.sample_couplings(recording, 1, method=method, **options) for method in ("svi", "nuts")]
        return [
            kp.infer(network, recording, method="enum").magnetization,
            *(d.posterior["couplings"].values for d in draws),
        ]

    expected = results()
    with torch.inference_mode():
        found = results()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.* is deprecated")
def test_a_trace_passes_torchs_own_check_and_follows_new_filters():
    spins = kp.KineticIsing.random(3, seed=0).simulate(6, seed=0)
    filters = torch.linspace(-1, 1, 27, dtype=torch.float64).reshape(3, 3, 3)

    def evidence(filters):
        network = kp.KineticIsing.from_filters(filters)
        return kp.log_evidence(network.replace(couplings=2 * network.couplings), spins)

    assert torch.jit.trace(evidence, filters)(-filters) == evidence(-filters)
