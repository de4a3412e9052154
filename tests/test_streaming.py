"""The objectives that pass over a recording in stretches, held against autograd through the plain forward-backward."""

import numpy as np
import pytest
import torch

import kinising_ppl as kp
from kinising_ppl.core.data.trials import as_trials
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.lags import lag_basis
from kinising_ppl.learning.objectives import seen_field
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.optimisers import coordinates
from kinising_ppl.learning.preparation import make_task

LENGTHS = (150, 1, 2, 37, 110)
BUMPS = np.random.default_rng(0).random((5, 2))


def task_of(rate, lags, n_hidden, inputs):
    generator = np.random.default_rng(1)
    spins = [np.where(generator.random((n, 5)) < rate, 1.0, -1.0) for n in LENGTHS]
    if n_hidden:
        for trial in spins:
            trial[:, 1] = np.nan  # a hidden spin need not come last
    stimulus = {"none": None, "shared": generator.normal(size=(150, 2))}
    stimulus["own"] = [generator.normal(size=(n, 2)) for n in LENGTHS]
    task = make_task(as_trials(spins, stimulus[inputs]), n_hidden, kp.Penalty(), None, lag_basis(lags))
    return task, Parameters(generator.normal(0, 0.3, task.free.matrix.shape) * task.free.matrix)


def reference(task, parameters):
    posterior = kp.infer(task.network(parameters), task.trials, method="reference")
    return posterior.log_evidence.sum().item(), torch.cat(posterior.magnetization).numpy()


@pytest.mark.parametrize(
    "rate, lags, n_hidden, inputs",
    [
        (0.08, 8, 0, "none"),
        (0.08, 8, 1, "shared"),
        (0.08, None, 3, "own"),
        (0.08, None, 0, "shared"),
        (0.08, BUMPS, 2, "none"),
        (0.5, 8, 2, "own"),
        (0.5, BUMPS, 0, "own"),
    ],
)
def test_value_gradient_and_posterior_equal_the_reference(rate, lags, n_hidden, inputs, monkeypatch):
    monkeypatch.setattr(seen_field, "_ROWS_IN_A_STRETCH", 16)
    monkeypatch.setattr(seen_field, "_FEWEST_HISTORIES_IN_A_STRETCH", 0)
    task, parameters = task_of(rate, lags, n_hidden, inputs)
    objective = ExactEvidence(task)
    assert objective._streams
    evidence, magnetization = reference(task, parameters)
    value, gradient = objective.value_and_gradient(parameters)
    assert value + task.blank.first_row_log_probability().sum() == pytest.approx(evidence, abs=1e-9)
    posterior, _ = objective.posterior(parameters, 0)
    assert posterior.log_evidence.sum().item() == pytest.approx(evidence, abs=1e-9)
    np.testing.assert_allclose(torch.cat(posterior.magnetization), magnetization, atol=1e-10)
    direction = np.random.default_rng(2).normal(size=gradient.matrix.shape) * task.free.matrix
    up, down = (reference(task, Parameters(parameters.matrix + h * direction))[0] for h in (1e-6, -1e-6))
    assert (gradient.matrix * direction).sum() == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("scale", [10, 40, 2000])
def test_fields_too_strong_for_products_still_give_the_right_value(scale):
    task, parameters = task_of(0.08, 8, 2, "none")
    parameters.matrix[:] *= scale
    value, gradient = ExactEvidence(task).value_and_gradient(parameters)
    assert value + task.blank.first_row_log_probability().sum() == pytest.approx(reference(task, parameters)[0])
    assert np.isfinite(gradient.matrix).all()


def planted(n_steps):
    filters = np.zeros((5, 5, 8))
    filters[1, 0] = 0.5 * np.exp(-np.arange(8) / 3)
    filters[3, 2, 2:] = -0.3
    return kp.KineticIsing.from_filters(filters, filters.sum((1, 2)) - 1.0).simulate(n_steps, seed=0)


def test_coordinates_for_many_units_reach_the_same_optimum(monkeypatch):
    spins = planted(3000)
    expected = kp.fit(spins, lags=8, penalty=5.0).network.filters
    monkeypatch.setattr(coordinates, "_FLOATS_FOR_BLOCKS", 0)
    monkeypatch.setattr("kinising_ppl.learning.curvature._MOST_CANDIDATES", 2000)
    np.testing.assert_allclose(kp.fit(spins, lags=8, penalty=5.0).network.filters, expected, atol=2e-4)


def test_the_group_penalty_keeps_whole_filters_and_meets_its_optimality_conditions(tmp_path):
    spins = planted(20_000)
    penalty = kp.Penalty(300.0, kind="group")
    fit = kp.fit(spins, lags=8, penalty=penalty)
    assert fit.converged and (fit.history.diff() > -1e-8).all()
    strengths = fit.network.filters.abs().sum(-1).flatten()
    assert set(strengths.topk(2).indices.tolist()) == {5 * 1 + 0, 5 * 3 + 2} and (strengths == 0).sum() >= 20
    task = make_task(as_trials(spins), 0, penalty, None, lag_basis(8))
    parameters = task.parameters_of(fit.network)
    slopes = task.by_pair(ExactEvidence(task).value_and_gradient(parameters)[1])
    pairs = task.by_pair(parameters)
    lengths = np.linalg.norm(pairs, axis=-1)
    kept = lengths > 0
    np.testing.assert_allclose(slopes[kept], 300 * pairs[kept] / lengths[kept][:, None], atol=1.0)
    assert (np.linalg.norm(slopes[~kept], axis=-1) <= 300).all()
    kp.save(fit, tmp_path / "fit.nc")
    assert kp.load(tmp_path / "fit.nc").penalty.kind == "group"


@pytest.mark.slow
def test_the_group_penalty_is_l1_without_history_and_works_with_a_sampled_e_step():
    spins = planted(20_000)
    group, l1 = (kp.fit(spins, penalty=kp.Penalty(100.0, kind=kind)).network for kind in ("group", "l1"))
    assert torch.equal(group.couplings, l1.couplings)
    spins[::50, 4] = np.nan
    exact, sampled = (
        kp.fit(spins, lags=8, penalty=kp.Penalty(300.0, kind="group"), e_step=e_step, seed=0).network.filters
        for e_step in ("exact", "gibbs")
    )
    np.testing.assert_allclose(sampled, exact, atol=0.02)
    assert (sampled.abs().sum(-1) == 0).sum() >= 15
