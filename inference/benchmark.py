"""The speed and memory of exact inference, beside its peers. Writes the tables of docs/benchmarks.md."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measure import apart, duration, publish, repeated, run, show, spread, timed
from peers import dynamax_smoother, dynamax_soft, nemos_filters, pyro_marginals, scipy_glauber

import kinising_ppl as kp
from kinising_ppl.learning.terms.history import lag_basis

RIDGE = 100.0
NEMOS_SOLVER = "LBFGS"  # faster here than its BFGS and its conjugate gradients

# N, H, T and the number of networks
CASES = [(40, 8, 20, 200), (17, 10, 20, 20), (24, 12, 20, 1), (24, 4, 20_000, 1), (24, 6, 20_000, 1)]


def problem(n: int, n_hidden: int, n_steps: int, n_networks: int | None = None) -> tuple[Any, torch.Tensor]:
    couplings = torch.stack([kp.KineticIsing.random(n, seed=seed).couplings for seed in range(n_networks or 1)])
    network = kp.KineticIsing(couplings if n_networks else couplings[0], n_hidden=n_hidden)
    return network, network.simulate(n_steps, seed=0)[..., : n - n_hidden].contiguous()


def smooth(network: Any, seen: Any, method: str = "exact") -> torch.Tensor:
    return kp.infer(network, seen, method=method).magnetization[..., network.n_observed :]


def gradient(network: Any, seen: Any, through_pyro: bool = False) -> torch.Tensor:
    couplings = network.couplings.clone().requires_grad_()
    network = network.replace(couplings=couplings)
    if through_pyro:
        from pyro.infer import TraceEnum_ELBO

        elbo = TraceEnum_ELBO(max_plate_nesting=0)
        value = -elbo.differentiable_loss(lambda: kp.models.kinetic_ising(network, seen), lambda: None)
    else:
        value = kp.log_evidence(network, seen).sum()
    return torch.autograd.grad(value, couplings)[0]


def ours(case: tuple[int, ...]) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    arguments = problem(*case)
    answer, first = timed(smooth, *arguments)
    return answer[:, 0].numpy(), first, repeated(smooth, *arguments), repeated(gradient, *arguments)


def theirs(case: tuple[int, ...], shared: bool, vectorised: bool) -> tuple[np.ndarray, float, np.ndarray]:
    network, seen = problem(*case)
    smoother = dynamax_smoother(case[1], shared=shared, vectorised=vectorised)
    arguments = network.couplings.numpy(), seen[:, 0].numpy()
    return *timed(smoother, *arguments), repeated(smoother, *arguments)


def dynamax() -> None:
    """Each contender has a fresh process. dynamax gets the better of a loop over networks and `vmap`."""

    def rows() -> Iterator[list[str]]:
        for case in CASES:
            (answer, first, times, gradients), peak = apart(ours, case)
            label = "N = {}, H = {}, T = {:,}, {} network(s)".format(*case)
            yield [label, "`exact`", spread(times), "", duration(first), f"{peak:.2f}", ""]
            yield [
                "",
                "`exact`, evidence and gradient",
                spread(gradients),
                f"{np.median(gradients) / np.median(times):.1f}",
                "",
                "",
                "",
            ]
            for shared, name in ((False, "dynamax"), (True, "dynamax, given our factors")):
                runs = [apart(theirs, case, shared, vectorised) for vectorised in {False, case[3] > 1}]
                (other, first, slower), peak = min(runs, key=lambda found: np.median(found[0][2]))
                gap = np.abs(other - answer)
                assert np.sqrt(np.mean(gap**2)) < 1e-3, "The answers differ."
                ratio = f"**{np.median(slower) / np.median(times):.3g}**"
                yield ["", name, spread(slower), ratio, duration(first), f"{peak:.2f}", f"{gap.max():.0e}"]

    publish(
        "dynamax", ["Case", "Code", "Time", "Its time over ours", "First call", "Peak GB", "Largest gap in m"], rows()
    )


def pyro() -> None:
    small, long = problem(40, 8, 20), problem(8, 2, 1000)
    np.testing.assert_allclose(pyro_marginals(*small), smooth(*small), atol=1e-10)
    np.testing.assert_allclose(gradient(*long, True), gradient(*long), atol=1e-9)
    np.testing.assert_allclose(smooth(*small, "enum"), smooth(*small), atol=1e-10)
    # The two take turns, so that a change in the machine's speed falls on both.
    turns = [
        (repeated(pyro_marginals, *small, seconds=0.5), repeated(smooth, *small, "enum", seconds=0.5)) for _ in range(6)
    ]
    plain, enum = (np.concatenate(times) for times in zip(*turns, strict=True))
    exact = repeated(smooth, *small)
    pairs = {
        "`compute_marginals` with one site a row, N = 40, H = 8, T = 20": (plain, exact),
        '`method="enum"`, the same': (enum, exact),
        "`enumerate_marginals` with one site a spin, the same": (
            repeated(kp.enumerate_marginals, kp.models.kinetic_ising, *small),
            exact,
        ),
        "Gradient of the enumerated program, N = 8, H = 2, T = 1,000": (
            repeated(gradient, *long, True),
            repeated(gradient, *long),
        ),
    }
    rows = [[name, spread(a), spread(b), f"**{np.median(a) / np.median(b):,.0f}**"] for name, (a, b) in pairs.items()]
    show(["Through Pyro", "Time", "`exact`", "Ratio"], rows)


def retina() -> kp.Recording:
    path = Path(os.environ["KINISING_RECORDINGS"]) / "bint_fishmovie32_100.mat"
    whole = kp.read_recording(path, axes="trial,unit,time")
    return whole.select(units=slice(40), trials=slice(0, 120, 2), steps=slice(-1))


def our_filters(lags: int) -> tuple[np.ndarray, np.ndarray]:
    recording = retina()
    filters = kp.fit(recording, penalty=RIDGE, lags=lags).network.filters.numpy()
    return filters, repeated(kp.fit, recording, penalty=RIDGE, lags=lags)


def their_filters(lags: int, solver: str) -> tuple[np.ndarray, float]:
    later = lag_basis(lags)
    basis = np.eye(lags, 1) if later is None else np.hstack([np.eye(lags, 1), later])
    spikes = (retina().spins.numpy() + 1) / 2
    return timed(nemos_filters, spikes, basis, RIDGE, solver)


def nemos() -> None:
    """It needs the retina recording, in the folder that KINISING_RECORDINGS names."""

    def rows() -> Iterator[list[str]]:
        for lags, label in ((1, "The last bin"), (64, "4 functions over 64 bins")):
            (answer, times), peak = apart(our_filters, lags)
            yield [label, "`fit`", spread(times), "", f"{peak:.2f}", ""]
            (other, seconds), peak = apart(their_filters, lags, NEMOS_SOLVER)
            gap = np.abs(other - answer).max()
            assert gap < 0.01, f"The optima differ by {gap}."
            yield ["", "NeMoS", duration(seconds), f"**{seconds / np.median(times):.3g}**", f"{peak:.2f}", f"{gap:.0e}"]

    if "KINISING_RECORDINGS" in os.environ:
        publish(
            "nemos", ["History", "Code", "Time", "Its time over ours", "Peak GB", "Largest gap in a filter"], rows()
        )
    else:
        print("The comparison with NeMoS is skipped, as KINISING_RECORDINGS is not set.")


def in_turns(*functions: Callable[[], object]) -> list[np.ndarray]:
    """The contenders take turns, so that a change in the machine's speed falls on all."""
    turns = [[repeated(function, seconds=0.5) for function in functions] for _ in range(3)]
    return [np.concatenate(times) for times in zip(*turns, strict=True)]


def beside(label: str, name: str, own: np.ndarray, other: np.ndarray, gap: float) -> list[str]:
    assert gap < 1e-6, f"The answers differ by {gap}."
    return [label, spread(own), name, spread(other), f"**{np.median(other) / np.median(own):.3g}**", f"{gap:.0e}"]


def continuous() -> None:
    def rows() -> Iterator[list[str]]:
        glauber = kp.Glauber.random(40, n_hidden=8, seed=0)
        flips = glauber.simulate(12.0, seed=0).only(range(32))
        times = np.linspace(0, 12, 21)
        own, other = partial(kp.infer, glauber, flips, times=times), partial(scipy_glauber, glauber, flips, times)
        gap = np.abs(own().magnetization[:, 32:].numpy() - other()).max()
        yield beside(
            f"Glauber, duration 12, {flips.n_flips} seen flips", "SciPy's `expm_multiply`", *in_turns(own, other), gap
        )
        soft = kp.SoftSpins.random(40, n_hidden=8, seed=0)
        traces = soft.simulate(2000.0, 0.1, seed=0).only(range(32))
        own = partial(kp.infer, soft, traces)
        answer = np.array([own().mean[:-1, 32:], own().variance[:-1, 32:]])
        for reduced, name in ((False, "dynamax"), (True, "dynamax, emissions projected")):
            other = partial(dynamax_soft(soft, 0.1, reduced=reduced), traces.row_values)
            yield beside("Soft spins, 20,000 steps", name, *in_turns(own, other), np.abs(answer - other()).max())

    publish("continuous", ["Case", "Our time", "Peer", "Its time", "Its time over ours", "Largest gap"], rows())


def sized(n: int, n_hidden: int, n_steps: int, method: str) -> tuple[np.ndarray, float]:
    """Times of smoothing, and the best float64 matrix-product rate in the same process."""
    times, rate = repeated(smooth, *problem(n, n_hidden, n_steps), method), 0.0
    if n_hidden >= 12:
        matrix = np.random.default_rng(0).random((2000, 2000))
        tensor = torch.from_numpy(matrix)
        rate = 2 * 2000**3 / min(np.median(repeated(lambda a: a @ a, a, seconds=1.0)) for a in (matrix, tensor))
    return times, rate


def growth() -> None:
    def rows() -> Iterator[list[Any]]:
        sizes = [(24, 4, steps, "enum") for steps in (100, 1000)] + [(24, 8, 10**p, "exact") for p in (4, 5, 6)]
        for n, n_hidden, n_steps, method in [*sizes, (24, 14, 20, "exact"), (24, 16, 20, "exact")]:
            (times, rate), peak = apart(sized, n, n_hidden, n_steps, method)
            step = np.median(times) / n_steps
            share = f"{4 * 4**n_hidden / step / rate:.0%} of {rate / 1e9:.0f} GFLOP/s" if rate else ""
            yield [f"`{method}`", n_hidden, f"{n_steps:,}", spread(times), duration(step), f"{peak:.2f}", share]

    publish("growth", ["Method", "H", "T", "Time", "Time a step", "Peak GB", "Matrix-product rate"], rows())


def commands() -> None:
    def command(line: str, **environment: str) -> None:
        arguments = [sys.executable, "-m", "kinising_ppl", *line.split()]
        subprocess.run(arguments, cwd=folder, env=os.environ | environment, stdout=subprocess.DEVNULL, check=True)

    with tempfile.TemporaryDirectory() as folder:
        lines = ("--help", "compare --seed 0 --overwrite", "paper --quick --seed 0 --overwrite")
        rows = [[f"`kinising {line.split(' --seed')[0]}`", spread(repeated(command, line))] for line in lines]
        command("example --overwrite")
        example = "fit example.csv --bin-width 0.005 --lags 8 --n-hidden 1 --seed 0 --overwrite"
        rows += [["The README's `kinising fit`", spread(repeated(command, example))]]
        rows += [["`kinising compare`, compiling first", duration(timed(command, lines[1], NUMBA_CACHE_DIR=folder)[1])]]
    grid = np.linspace(0.01, 1, 100), np.linspace(0.1, 20, 100)
    rows += [["A stationary replica solution", spread(repeated(kp.replica.solve, 0.4, 1.0))]]
    rows += [["A 100 × 100 phase diagram, k up to 20", duration(timed(kp.replica.phase_diagram, *grid)[1])]]
    publish("commands", ["Job", "Time"], rows)


if __name__ == "__main__":
    run(dynamax, nemos, continuous, pyro, growth, commands)
