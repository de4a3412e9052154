"""Theory and learning side by side. Writes the figure and the tables of docs/unknown-couplings-measured.md."""

import warnings
from collections.abc import Iterator

import joblib
import numpy as np
from measure import DOCS, publish, run, show

import kinising_ppl as kp
from kinising_ppl.diagnostics.plot.style import curve, finish, new_figure, points

solve = kp.replica.solve_mismatched


def _fit(network: kp.KineticIsing, n_steps: int, seed: int, **options: object) -> kp.Fit:
    spins = network.simulate(n_steps, seed=seed)[:, : network.n_observed]
    return kp.fit(spins, network.n_hidden, seed=seed, **{"n_restarts": 3, **options})


def _hidden_error(network: kp.KineticIsing, learned: kp.KineticIsing, seed: int) -> float:
    """On fresh data. The true posterior stands in for the true spins, which takes out most of the noise."""
    spins = network.simulate(10_000, seed=10_000 + seed)
    true, found = (kp.infer(each, spins).magnetization[:, network.n_observed :] for each in (network, learned))
    return float(1 - (true * found.sign()).mean()) / 2


def refitted(network: kp.KineticIsing, n_steps: int, seed: int) -> tuple[float, float]:
    """The mean squared error of the seen couplings in `edges`, and the share of hidden states that are wrong."""
    fit = _fit(network, n_steps, seed)
    seen = fit.edges().query("kind != 'hidden'")
    errors = seen.coupling - network.couplings.numpy()[seen.target, seen.source]
    return (errors**2).mean(), _hidden_error(network, kp.align(fit, network).network, seed)


def _learned(n_steps: int, seed: int) -> tuple[float, ...]:
    """rho, k / k* and the error of a fit; then the theory's, from all couplings and from the hidden spins' own."""
    warnings.simplefilter("ignore")
    network = kp.KineticIsing.random(20, 1.0, n_hidden=4, seed=seed)
    learned = kp.align(_fit(network, n_steps, seed, n_restarts=1, drift=False), network).network
    touches_hidden = np.maximum(*np.indices((20, 20))) >= 16
    measured, predicted = [], []
    for own in (np.ones((20, 20), dtype=bool), touches_hidden):
        true, found = (each.couplings.numpy()[own] for each in (network, learned))
        ratio = np.linalg.norm(found) / np.linalg.norm(true)
        measured.append((true @ found / (true @ true) / ratio, ratio))
        predicted.append(solve(0.8, 1.0, assumed_strength=ratio, correlation=measured[-1][0]).error.item())
    return *measured[0], _hidden_error(network, learned, seed), *predicted


def figure() -> None:
    lengths = (200, 500, 1500, 5000)
    jobs = (joblib.delayed(_learned)(n_steps, seed) for n_steps in lengths for seed in range(5))
    learned = np.reshape(joblib.Parallel(-1)(jobs), (len(lengths), -1, 5))
    header = [
        "Steps",
        "ρ",
        "k / k*",
        "Error",
        "Theory at that ρ and k",
        "Theory at those of the hidden spins' couplings",
    ]
    rows = [[f"{n:,}", *(f"{value:.3f}" for value in own.mean(0))] for n, own in zip(lengths, learned, strict=True)]
    publish("learned", header, rows)

    page = new_figure(10, 3.8)
    left, right = page.subplots(1, 2, sharey=True)
    for ax, name, values, fine in (
        (left, "correlation", [0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0], np.linspace(0, 1, 41)),
        (right, "assumed_strength", [0.25, 0.5, 1.0, 2.0, 4.0], np.geomspace(0.2, 4.5, 41)),
    ):
        table = kp.sweep({name: values}, n_samples=600, seed=0)
        curve(ax, fine, solve(0.8, 1.0, **{name: fine}).error, "replica theory")
        points(ax, values, table.error_counted, table.error_counted_mcse, "exact inference, N = 40")
    rho, ratio, error = learned.reshape(-1, 5).T[:3]
    left.plot(rho, error, "x", color="#D55E00", label="learned by EM, N = 20")
    right.plot(ratio, error, "x", color="#D55E00", label="learned by EM, with ρ < 1")
    finish(left, "correlation ρ with the true couplings, at k = k*", "error ε", legend_at="lower left")
    finish(right, "assumed over true strength k / k*, at ρ = 1", "").set_xscale("log", base=2)
    right.xaxis.set_major_formatter("{x:g}")
    page.savefig(DOCS / "figures" / "wrong-couplings.png", dpi=110)


def verdicts() -> None:
    def row(correlation: float) -> list[object]:
        options = ({"assumed_strength": k, "correlation": correlation} for k in (0.5, 1.0, 2.0))
        return [correlation, *(kp.compare(kp.simulate_ensemble(**own, seed=0)).verdict for own in options)]

    show(["ρ", "k / k* = 0.5", "1", "2"], map(row, (0.0, 0.5, 0.9, 1.0)))


def _refitted_quietly(network: kp.KineticIsing, n_steps: int, seed: int) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    return refitted(network, n_steps, seed)


def plans() -> None:
    def rows() -> Iterator[list[object]]:
        for n_spins, n_hidden, strength in ((10, 1, 1.0), (10, 2, 1.5)):
            network = kp.KineticIsing.random(n_spins, strength, n_hidden=n_hidden, seed=0)
            for n_steps, plan in kp.plan_recording(network, [600, 2000, 6000], seed=0).iterrows():
                jobs = (joblib.delayed(_refitted_quietly)(network, n_steps, seed) for seed in range(8))
                squares, hidden_error = np.mean(joblib.Parallel(-1)(jobs), axis=0)
                values = plan.coupling_error, squares**0.5, plan.hidden_error, hidden_error
                yield [n_hidden, strength, f"{n_steps:,}", *(f"{value:.4f}" for value in values)]

    header = ["Hidden", "k", "Steps", "`coupling_error`", "Refits", "`hidden_error`", "Refits"]
    show(header, rows())


def _rates(seed: int) -> list[object]:
    warnings.simplefilter("ignore")
    network = kp.KineticIsing.random(10, 1.5, n_hidden=3, seed=seed)
    fit = _fit(network, 20_000, seed)
    found, blind = (kp.entropy_production(each, seed) for each in (fit, kp.fit(fit.data, seed=seed)))
    return [
        seed,
        f"{kp.entropy_production(network).rate:.2f}",
        *(f"{e.rate:.2f} ± {e.standard_error:.2f}" for e in (found, blind)),
    ]


def _rejects(seed: int) -> bool:
    reversible = kp.KineticIsing.random(6, 1.0, symmetry=1.0, seed=seed).simulate(1100, seed=seed)[100:, :5]
    train, test = kp.hold_out(reversible, 0.5)
    return kp.irreversibility(kp.fit(train, seed=seed), test).p_value < 0.05


def arrow() -> None:
    header = ["Network", "True rate", "Fit with 3 hidden spins", "Fit without"]
    show(header, joblib.Parallel(-1)(map(joblib.delayed(_rates), range(4))))
    rejections = joblib.Parallel(-1)(map(joblib.delayed(_rejects), range(400)))
    publish("reversible", ["Runs", "p < 0.05"], [[len(rejections), f"{np.mean(rejections):.1%}"]])

    def row(n_spins: int) -> list[object]:
        networks = [kp.KineticIsing.random(n_spins, n_hidden=n_spins // 20, seed=s) for s in range(3200 // n_spins)]
        rates = [kp.irreversibility(each, each.simulate(2000, seed=each.seed)).rate / n_spins for each in networks]
        theory = kp.replica.irreversibility(0.95, 1.0)
        return [n_spins, f"{np.mean(rates):.4f} ± {np.std(rates) / len(rates) ** 0.5:.4f}", f"{theory:.4f}"]

    show(["N", "Rate / N", "Theory"], map(row, (20, 40, 80, 160)))


if __name__ == "__main__":
    run(figure, verdicts, plans, arrow)
