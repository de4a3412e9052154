"""The objectives that pass over a recording in stretches, held against autograd through the plain forward-backward."""

import numpy as np
import pytest
import torch

import kinising_ppl as kp
from kinising_ppl.core.data.trials import as_trials
from kinising_ppl.learning.climbing import whitening
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.parallel import field
from kinising_ppl.learning.terms.history import lag_basis
from kinising_ppl.learning.terms.term import Specification

LENGTHS = (150, 1, 2, 37, 110)
BUMPS = np.random.default_rng(0).random((5, 2))


def likelihood_at_a_point(rate, lags, n_hidden, inputs):
    generator = np.random.default_rng(1)
    spins = [np.where(generator.random((n, 5)) < rate, 1.0, -1.0) for n in LENGTHS]
    if n_hidden:
        for trial in spins:
            trial[:, 1] = np.nan  # a hidden spin need not come last
    stimulus = {"none": None, "shared": generator.normal(size=(150, 2))}
    stimulus["own"] = [generator.normal(size=(n, 2)) for n in LENGTHS]
    likelihood = likelihood_of(as_trials(spins, stimulus[inputs]), n_hidden, Specification(lag_basis(lags)))
    return likelihood, (generator.normal(0, 0.3, likelihood.design.shape) * likelihood.design.free).ravel()


def reference(likelihood, point):
    posterior = kp.infer(likelihood.network(point), likelihood.steps.trials, method="reference")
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
    monkeypatch.setattr(field, "_ROWS_IN_A_STRETCH", 16)
    monkeypatch.setattr(field, "_FEWEST_HISTORIES_IN_A_STRETCH", 0)
    likelihood, point = likelihood_at_a_point(rate, lags, n_hidden, inputs)
    assert likelihood._streams
    evidence, magnetization = reference(likelihood, point)
    value, gradient = likelihood.value_and_gradient(point)
    assert value + likelihood.constant == pytest.approx(evidence, abs=1e-9)
    posterior, _ = likelihood.ending(point, None, 0)[1:]
    assert posterior.log_evidence.sum().item() == pytest.approx(evidence, abs=1e-9)
    np.testing.assert_allclose(torch.cat(posterior.magnetization), magnetization, atol=1e-10)
    direction = np.random.default_rng(2).normal(size=gradient.shape) * likelihood.design.free.ravel()
    up, down = (reference(likelihood, point + h * direction)[0] for h in (1e-6, -1e-6))
    assert (gradient * direction).sum() == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_the_gradient_of_a_drawn_path_is_the_complete_datas_and_has_the_exact_mean():
    likelihood, point = likelihood_at_a_point(0.08, 8, 2, "none")
    imputer = likelihood.imputer(point, None)
    imputer.redraw(point, np.random.default_rng(0))
    generator = np.random.default_rng(0)
    draws = np.array([imputer.fresh_gradient(point, generator) for _ in range(400)])
    np.testing.assert_allclose(draws[0], imputer.value_and_gradient(point)[1], atol=1e-9)
    gaps = np.abs(draws.mean(0) - likelihood.value_and_gradient(point)[1])
    assert (gaps <= 4 * draws.std(0) / np.sqrt(len(draws)) + 1e-9).all()


@pytest.mark.parametrize("n_hidden", [0, 2])
def test_units_that_fill_several_lanes_equal_the_reference(n_hidden):
    generator = np.random.default_rng(0)
    spins = [np.where(generator.random((n, 35)) < 0.08, 1.0, -1.0) for n in LENGTHS]
    likelihood = likelihood_of(as_trials(spins), n_hidden, Specification(lag_basis(8)))
    point, direction = generator.normal(0, 0.1, (2, likelihood.design.free.size)) * likelihood.design.free.ravel()
    value, gradient = likelihood.value_and_gradient(point)
    up, down = (reference(likelihood, point + h * direction)[0] for h in (1e-5, -1e-5))
    assert value + likelihood.constant == pytest.approx(reference(likelihood, point)[0], abs=1e-8)
    assert gradient @ direction == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("scale", [10, 40, 2000])
def test_fields_too_strong_for_products_still_give_the_right_value(scale):
    likelihood, point = likelihood_at_a_point(0.08, 8, 2, "none")
    point *= scale
    value, gradient = likelihood.value_and_gradient(point)
    assert value + likelihood.constant == pytest.approx(reference(likelihood, point)[0])
    assert np.isfinite(gradient).all()


def planted(n_steps):
    filters = np.zeros((5, 5, 8))
    filters[1, 0] = 0.5 * np.exp(-np.arange(8) / 3)
    filters[3, 2, 2:] = -0.3
    return kp.KineticIsing.from_filters(filters, filters.sum((1, 2)) - 1.0).simulate(n_steps, seed=0)


def test_coordinates_for_many_units_reach_the_same_optimum(monkeypatch):
    spins = planted(3000)
    expected = kp.fit(spins, lags=8, penalty=5.0).network.filters
    monkeypatch.setattr(whitening, "FLOATS_FOR_BLOCKS", 0)
    monkeypatch.setattr("kinising_ppl.learning.likelihoods.parallel.information._MOST_IN_THE_POOL", 2000)
    np.testing.assert_allclose(kp.fit(spins, lags=8, penalty=5.0).network.filters, expected, atol=2e-4)


def test_the_group_penalty_keeps_whole_filters_and_meets_its_optimality_conditions(tmp_path):
    spins = planted(20_000)
    penalty = kp.Penalty(300.0, kind="group")
    fit = kp.fit(spins, lags=8, penalty=penalty)
    assert fit.converged and (fit.history.diff() > -1e-8).all()
    strengths = fit.network.filters.abs().sum(-1).flatten()
    assert set(strengths.topk(2).indices.tolist()) == {5 * 1 + 0, 5 * 3 + 2} and (strengths == 0).sum() >= 20
    likelihood = likelihood_of(as_trials(spins), 0, Specification(lag_basis(8)))
    point = likelihood.point_of(fit.network, fit.kept_weights)
    slopes = likelihood.design.by_pair(likelihood.design.matrix(likelihood.value_and_gradient(point)[1]))
    pairs = likelihood.design.by_pair(likelihood.design.matrix(point))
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
