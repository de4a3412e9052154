import re

import numpy as np
import pytest
import torch
from references import completions, log_joint, with_gaps
from scipy import stats
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

import kinising_ppl as kp

NETWORK = kp.KineticIsing.random(10, 2.0, n_hidden=2, seed=0)
SPINS = NETWORK.simulate(100, n_trials=20, seed=0)
SEEN = SPINS[..., :8]


@pytest.mark.parametrize("kind", ["gaussian", "l1"])
def test_with_nothing_hidden_it_is_logistic_regression(kind):
    inputs = np.random.default_rng(0).normal(size=(101, 2 if kind == "gaussian" else 0))
    found = kp.fit(SPINS, inputs=inputs if inputs.size else None, penalty=kp.Penalty(20.0, None, 0.0, 20.0, kind))
    features = np.hstack([SPINS[:, :-1].reshape(-1, 10), np.tile(inputs[1:], (20, 1))])
    options = {"C": 0.2, "solver": "newton-cholesky"}
    if kind == "l1":
        options = {"C": 0.1, "solver": "saga", "l1_ratio": 1.0, "random_state": 0}
    for i in range(10):
        peer = LogisticRegression(tol=1e-10, max_iter=10_000, **options).fit(features, SPINS[:, 1:, i].ravel())
        ours = [*found.network.couplings[i], *(found.network.input_weights[i] if inputs.size else [])]
        np.testing.assert_allclose(
            [*ours, found.network.biases[i]], [*peer.coef_[0] / 2, peer.intercept_[0] / 2], atol=1e-5
        )
    assert found.converged and (found.network.couplings == 0).any() == (kind == "l1")


def test_the_exact_history_is_the_penalised_evidence_and_never_falls():
    trials, networks = [with_gaps(SEEN[i, : 40 + i], 0.03, i) for i in range(20)], []
    found = kp.fit(
        trials, 2, penalty=2.0, callback=lambda iteration, network, objective: networks.append(network), seed=0
    )
    evidence = [kp.log_evidence(network, trials, given_first_row=True).sum() for network in networks]
    # The penalty is 2 on the couplings, and 0.1 on the biases of the hidden spins.
    penalties = [network.couplings.square().sum() + 0.05 * network.biases[8:].square().sum() for network in networks]
    np.testing.assert_allclose(found.history, np.subtract(evidence, penalties), rtol=0, atol=1e-8)
    assert found.converged and (found.history.diff() >= 0).all()


@pytest.mark.parametrize("e_step", ["exact", "gibbs", pytest.param("cavity", marks=pytest.mark.slow)])
def test_every_e_step_recovers_the_network(e_step):
    network = kp.KineticIsing.random(30, 1.2, n_hidden=2, seed=1)
    spins = network.simulate(100, n_trials=40, seed=1)
    found = kp.fit(spins[..., :28], 2, e_step=e_step, seed=0)
    assert found.converged and found.e_step == e_step
    # Seeing every spin bounds what is possible.
    assert kp.align(found, network).relative_error < 2 * kp.align(kp.fit(spins), network).relative_error


@pytest.mark.parametrize("e_step", ["exact", "gibbs"])
def test_masks_and_l1_give_zeros(e_step):
    mask = np.random.default_rng(0).random((10, 10)) < 0.7
    found = kp.fit(SEEN, 2, mask=mask, penalty=kp.Penalty(30.0, kind="l1"), e_step=e_step, seed=0).network.couplings
    assert (found[~mask] == 0).all() and 0 < (found[mask] == 0).sum() < mask.sum() / 2


def test_columns_of_nan_count_as_hidden_and_keep_their_place():
    found = kp.fit(kp.Recording(kp.hide(SEEN, [2]), names=list("abcdefgh")), 2, max_iterations=500, seed=0)
    assert found.hidden == (2, 8) and found.network.names[-2:] == ("h", "hidden 1")
    assert found.score(SEEN).mean == found.score(kp.hide(SEEN, [2])).mean
    with pytest.raises(ValueError, match="total"):
        kp.fit(kp.hide(SEEN, [2, 3]), 1)


@pytest.mark.parametrize("e_step", ["exact", "gibbs"])
def test_an_interrupt_keeps_the_best_and_a_warm_start_goes_on(e_step):
    def interrupt(iteration, network, objective):
        if iteration == 5:
            raise KeyboardInterrupt

    with pytest.warns(kp.ConvergenceWarning, match="stopped after 5"):
        early = kp.fit(SEEN, 2, e_step=e_step, callback=interrupt, seed=0)
    later = kp.fit(SEEN, 2, initial=early)
    assert early.stopped and not early.converged and later.converged
    again = kp.fit(SEEN, 2, initial=early, penalty=early.penalty)
    levels = [each.optimum().log_posterior.value_and_gradient(each.optimum().point)[0] for each in (early, again)]
    assert kp.fit(SEEN).score(SEEN).mean < early.score(SEEN).mean and levels[0] < levels[1]


def test_restarts_keep_the_best_and_a_seed_repeats():
    first, second = (kp.fit(SEEN[:5], 3, n_restarts=3, seed=1) for _ in range(2))
    assert first.history[-1] == first.restarts.max() and len(first.restarts.unique()) == 3
    assert torch.equal(first.network.couplings, second.network.couplings)


@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
@pytest.mark.parametrize(("n_hidden", "e_step"), [(0, "auto"), (1, "exact"), (1, "gibbs"), (1, "cavity")])
@pytest.mark.parametrize(
    ("spins", "message"),
    [
        (torch.cat([SEEN[0, :, :3], -torch.ones(101, 1)], 1), "never fire.*: d"),
        (SEEN[0][:, [0, 1, 2, 1]], "identical.*b and d"),
        (SEEN[0, :3, :4], "only 2 steps"),
    ],
)
def test_weak_data_gives_finite_parameters_and_a_warning(spins, message, n_hidden, e_step):
    with pytest.warns(kp.DataWarning) as caught:
        found = kp.fit(kp.Recording(spins, names=list("abcd")), n_hidden, e_step=e_step, seed=0)
    assert any(re.search(message, str(warning.message)) for warning in caught)
    assert found.network.couplings.abs().max() < 10 and found.network.biases.abs().max() < 10


def test_the_em_objective_is_the_mean_over_paths():
    old, new = (kp.KineticIsing.random(3, seed=s).replace(biases=0.2 * s, input_weights=np.eye(3, 1)) for s in (1, 2))
    inputs = np.arange(4.0)[:, None] / 3
    observed = with_gaps(kp.hide(old.simulate(inputs=inputs, seed=0), [2]), 0.25, 0)
    paths = completions(observed)
    expected = softmax(log_joint(old, paths, inputs)) @ log_joint(new, paths, inputs)
    assert kp.expected_log_joint(new, observed, old, inputs=inputs).item() == pytest.approx(expected, abs=1e-10)


def test_align_undoes_any_order_and_signs():
    network = kp.KineticIsing.random(12, n_hidden=5, seed=0).replace(biases=np.linspace(-1, 1, 12))
    order, signs = [*range(7), 10, 7, 11, 9, 8], torch.tensor([1.0] * 7 + [-1, 1, -1, -1, 1])
    moved = network.replace(couplings=network.couplings[order][:, order] * signs * signs[:, None])
    moved = moved.replace(biases=network.biases[order] * signs)
    found, spins = kp.align(moved, network), network.simulate(10, seed=0)
    assert found.relative_error == 0 and torch.equal(found.network.biases, network.biases)
    torch.testing.assert_close(
        found.apply(kp.infer(moved, spins).magnetization), kp.infer(network, spins).magnetization
    )


def test_scores_are_the_evidence_given_the_first_row():
    found = kp.fit(SEEN[:10], 2, seed=0)
    score, expected = found.score(SEEN[10:], unit="bits"), kp.log_evidence(found.network, SEEN[10:]) / np.log(2) + 8
    torch.testing.assert_close(score.per_trial, expected / 100)
    assert score.standard_error.item() == pytest.approx(stats.sem(expected / 100))
    gain, error = found.score(SEEN[10:], unit="bits", method="particle").gain_over(score)
    assert 0 < abs(gain) < 4 * error


def test_baselines_and_the_shuffle_tell_a_stimulus_from_couplings():
    basis, weights = kp.time_basis(40), np.random.default_rng(0).normal(size=(1, 40)).repeat(6, 0)
    driven = kp.KineticIsing(np.zeros((6, 6)), None, weights).simulate(n_trials=80, inputs=basis, seed=0)
    table = kp.score_baselines(kp.fit(driven[:40], 1, seed=0), driven[40:])
    assert table.gain["independent units"] > 0 > table.gain["time-dependent biases"]
    rates = (driven[:40, 1:] > 0).double().mean((0, 1))
    expected = torch.where(driven[40:, 1:] > 0, rates, 1 - rates).log().sum(-1).mean()
    assert table.score["independent units"] == pytest.approx(expected.item(), abs=1e-6)
    for data, coupled in ((SEEN, True), (kp.shuffle_trials(SEEN, seed=0).spins, False)):
        gain, error = kp.fit(data[:10]).score(data[10:]).gain_over(kp.fit(data[:10], mask=np.eye(8)).score(data[10:]))
        assert (gain > 3 * error) == coupled


@pytest.mark.parametrize("by", ["trials", "blocks"])
def test_cross_validation_finds_the_hidden_spins(by):
    assert kp.cross_validate(SEEN, range(4), by=by, seed=0).n_hidden == 2


def test_the_plan_predicts_the_error_only_for_the_ensemble():
    network = kp.KineticIsing.random(30, 1.5, n_hidden=4, seed=0)
    spins = network.simulate(100, n_trials=60, seed=0)
    plan = kp.plan_experiment(found := kp.fit(spins[..., :26], 4, seed=0))
    counted = (kp.align(found, network).apply(found.posterior.prediction) != spins)[..., 26:].double().mean()
    assert plan.expected_error.mean() == pytest.approx(counted.item(), abs=0.01)
    assert plan.replica_error == pytest.approx(kp.replica.solve(26 / 30, 1.5).bayes_error.item(), abs=0.01)
    symmetric = kp.KineticIsing.random(30, 1.0, 1.0, seed=0).simulate(3000, seed=0)
    plan = kp.plan_experiment(kp.fit(symmetric[:, :29], 1, seed=0))
    assert plan.replica_error is None and "reverse" in plan.explanation


def test_predictive_checks_pass_the_truth_and_fail_a_wrong_network():
    right = kp.predictive_check(NETWORK, SEEN, seed=0)
    np.testing.assert_allclose(
        right.observed["equal_time"], np.corrcoef(SEEN.reshape(-1, 8).T)[np.triu_indices(8, 1)], atol=1e-5
    )
    wrong = kp.predictive_check(NETWORK.replace(couplings=NETWORK.couplings.T), SEEN, seed=0)
    assert right.summary().share_inside["delayed"] > 0.8 > 0.4 > wrong.summary().share_inside["delayed"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
def test_the_published_example():
    accuracies, errors = [], []
    for seed in range(5):
        network = kp.KineticIsing.random(40, 4.0, n_hidden=15, seed=seed)
        spins = network.simulate(6400, seed=seed)
        found = kp.fit(spins[:, :25], 15, seed=seed)
        alignment = kp.align(found, network)
        accuracies.append((alignment.apply(found.posterior.prediction) == spins)[:, 25:].double().mean())
        errors.append(alignment.relative_error)
    assert np.mean(accuracies) >= 0.97 and np.mean(errors) <= 0.02


def test_the_fitted_network_knows_which_columns_are_hidden(tmp_path):
    found = kp.fit(kp.hide(SEEN, [2]), 2, seed=0)
    kp.save(found, tmp_path / "fit.nc")
    for network in (found.network, kp.load(tmp_path / "fit.nc").network, kp.align(found, found).network):
        assert torch.equal(kp.infer(network, SEEN).magnetization, found.posterior.magnetization)
    assert torch.equal(found.infer(SEEN).magnetization, found.posterior.magnetization)
    spins = kp.HiddenKineticIsing(found.network, 100)
    torch.testing.assert_close(spins.log_prob(SEEN), found.posterior.log_evidence)
    assert spins.sample().isnan().all(0).tolist() == [column == 2 for column in range(8)]


@pytest.mark.parametrize("answer", [True, np.True_, np.array([True]), torch.tensor(True)])
def test_any_kind_of_true_stops_a_fit(answer):
    with pytest.warns(kp.ConvergenceWarning, match="stopped after 1 "):
        assert kp.fit(SEEN, 1, callback=lambda *_: answer, seed=0).stopped


@pytest.mark.parametrize("answer", [None, np.False_, 1, "logged", np.ones(3)])
def test_nothing_else_stops_it(answer):
    assert not kp.fit(SEEN, callback=lambda *_: answer).stopped


def test_cross_validation_leaves_out_a_unit_that_only_the_held_out_fold_shows():
    spins = SEEN[:8].clone()
    spins[1:, :, 3] = np.nan
    with pytest.warns(kp.DataWarning, match="only in the held-out part.*: 3"):
        found = kp.cross_validate(spins, 0, seed=0)
    without = kp.cross_validate(spins[..., [0, 1, 2, 4, 5, 6, 7]], 0, seed=0)
    torch.testing.assert_close(found.totals[0, [0, 4]], without.totals[0, [0, 4]], atol=0.02, rtol=0)


def test_cross_validation_starts_at_the_columns_of_nan():
    found = kp.cross_validate(kp.hide(SEEN[:4, :, :5], [3, 4]), n_folds=2, seed=0)
    assert found.summary().n_hidden.tolist() == [2, 3, 4, 5]


def test_an_interrupt_ends_cross_validation_even_with_a_callback():
    def interrupt(iteration, network, objective):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kp.cross_validate(SEEN, callback=interrupt)


@pytest.mark.parametrize(("n_trials", "held_out"), [(10, [4, 9]), (5, [4]), (2, None)])
def test_hold_out_spreads_the_trials_or_takes_the_end(n_trials, held_out):
    train, test = kp.hold_out(SEEN[:n_trials])
    expected = SEEN[:n_trials, 81:] if held_out is None else SEEN[held_out]
    assert torch.equal(test.spins.double(), expected)
    assert train.values.size + test.values.size == SEEN[:n_trials].numel()


def test_a_posterior_keeps_the_names_and_times_of_its_recording(tmp_path):
    recording = kp.Recording([SEEN[0], SEEN[1, :7]], names=list("abcdefgh"), bin_width=0.5).select(steps=slice(2, None))
    kp.save(kp.infer(NETWORK, recording), tmp_path / "a.nc")
    found = kp.load(tmp_path / "a.nc")
    assert found.times[1].tolist() == [1.0, 1.5, 2.0, 2.5, 3.0] and found.layout.lengths.tolist() == [99, 5]
    assert kp.infer(NETWORK, SEEN).times is None


def test_a_fit_with_nothing_hidden_takes_little_more_room_than_its_recording(tmp_path):
    found = kp.fit(kp.KineticIsing.random(30, seed=0).simulate(20_000, seed=0))
    kp.save(found, tmp_path / "fit.nc")
    kp.save(found.data, tmp_path / "data.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 2 * (tmp_path / "data.nc").stat().st_size
    torch.testing.assert_close(
        kp.load(tmp_path / "fit.nc").posterior.magnetization, found.posterior.magnetization, atol=0, rtol=0
    )
