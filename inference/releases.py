"""Fits beside those of the last release, in one run. It prints a table, to catch a loss of speed or accuracy.

It needs the project's git history, and the public recordings in the folder that KINISING_RECORDINGS names.
KINISING_JOBS may hold a regular expression, for only the jobs whose names it matches.
"""

import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import DOCS, duration, run, show, timed
from scipy.io import loadmat
from spike_trains import bursting_trains, bursting_units, human_recording, splits

import kinising_ppl as kp

RELEASE = "34c5af931e19a99bc1fc623e2e19e42e93306005"  # 0.3.0
REPEATED_FOR = 3.0  # seconds; a quick job is repeated, and its best time counts


class Job(NamedTuple):
    """A call to time, and any held-out data on which to score the fit that it returns."""

    call: Callable[[], object]
    held_out: object = None


def w_maze_trains() -> dict[int, np.ndarray]:
    def trains(node: object) -> Iterator[np.ndarray]:
        fields = vars(node) if hasattr(node, "_fieldnames") else node
        if isinstance(fields, dict) and "time" in fields:
            yield from [np.atleast_1d(fields["time"])] if np.size(fields["time"]) else []
        elif isinstance(fields, dict | list) or getattr(fields, "dtype", None) == np.dtype(object):
            for child in fields.values() if isinstance(fields, dict) else fields:
                yield from trains(child)

    file = loadmat(Path(os.environ["KINISING_RECORDINGS"]) / "w_maze" / "spikes.mat", simplify_cells=True)
    return dict(enumerate(trains(file)))


def w_maze() -> kp.Recording:
    return kp.read_recording(w_maze_trains(), bin_width=0.005)


def default_fit(data: object, n_hidden: int = 0, **options: object) -> Job:
    train, test = data if isinstance(data, tuple) else kp.hold_out(data)
    return Job(partial(kp.fit, train, n_hidden, seed=0, **options), test)


def whole_answer(recording: kp.Recording) -> kp.Fit:
    fit = kp.fit(recording, lags=64, seed=0)
    kp.connections(fit)
    return fit


def jobs() -> Iterator[tuple[str, Job]]:
    human, _, retina = splits().values()
    dense = kp.KineticIsing.random(20, 1.5, n_hidden=2, seed=0).simulate(200, n_trials=25, seed=0)
    wide = kp.KineticIsing.random(40, 4.0, n_hidden=15, seed=0).simulate(8000, seed=0)[:, :25]
    glauber = kp.Glauber.random(8, 1.5, n_hidden=1, seed=0).simulate(2000.0, seed=0).only(range(7))
    yield "W-maze, `lags=64`, to `connections`", Job(partial(whole_answer, w_maze()))
    many, held_out = kp.hold_out(kp.read_recording(bursting_trains(200, 5, drive=0.8)[0], bin_width=0.005))
    yield "200 bursting units, the same", Job(partial(whole_answer, many), held_out)
    yield "Dense, N = 20", default_fit(dense)
    yield "Dense, N = 20, 2 hidden", default_fit(dense[..., :18], 2)
    yield "The same, with `edges`", Job(lambda: kp.fit(dense[..., :18], 2, seed=0).edges())
    yield "Dense, N = 40, 15 hidden, k = 4", default_fit(wide, 15)
    yield "Dense Glauber, N = 8, 1 hidden", default_fit(glauber, 1)
    yield "Dense soft spins, N = 8", default_fit(kp.SoftSpins.random(8, seed=0).simulate(2000.0, 0.25, seed=0))
    nuts = {"n_chains": 1, "n_warmup": 50, "n_draws": 50, "seed": 0}
    yield "NUTS, N = 4, 1 hidden", Job(partial(kp.sample_couplings, dense[:4, :, :3], 1, **nuts))
    yield "Retina, `penalty=100`", Job(partial(kp.fit, retina[0], penalty=100.0))
    yield "Retina, `penalty=100`, `lags=64`", Job(partial(kp.fit, retina[0], penalty=100.0, lags=64))
    for name, data in (("Retina", retina), ("Human, 20 ms", human)):
        yield name, default_fit(data)
        yield f"{name}, `lags=64`", default_fit(data, lags=64)
    yield "W-maze, 5 ms, `lags=64`", default_fit(w_maze(), lags=64)
    yield "W-maze, 2 hidden", default_fit(w_maze(), 2, lags=64)
    yield "Human, 5 ms, `lags=64`, 2 hidden", default_fit(human_recording(0.005), 2, lags=64)


def serve() -> None:
    """Run one job for each line of the input, with whichever release is on the path, and write its time and score."""
    warnings.simplefilter("ignore")
    for spins in (
        bursting_units(4, 1),
        kp.KineticIsing.random(4, seed=0).simulate(100, seed=0),
    ):  # these load the compiled code
        for n_hidden, lags, e_step in ((0, 64, "auto"), (1, None, "auto"), (1, None, "gibbs")):
            kp.fit(spins, n_hidden, lags=lags, e_step=e_step, max_iterations=2, seed=0)
    for family in (kp.Glauber, kp.SoftSpins):
        kp.fit(family.random(2, seed=0).simulate(50.0, seed=0), 1, max_iterations=2, seed=0)
    for name, job in jobs():
        if not re.search(os.environ.get("KINISING_JOBS", ""), name):
            continue
        pickle.dump(name, sys.stdout.buffer)
        sys.stdout.flush()
        sys.stdin.readline()
        result, seconds = timed(job.call)
        times = [seconds]
        while sum(times) < REPEATED_FOR or (len(times) < 2 and seconds < 3 * REPEATED_FOR):
            times.append(timed(job.call)[1])
        score = None if job.held_out is None else result.score(job.held_out, unit="bits").to_xarray()
        pickle.dump((min(times), score), sys.stdout.buffer)
    pickle.dump(None, sys.stdout.buffer)


def _worker(package_folder: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", "import releases; releases.serve()"]
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, cwd=Path(__file__).parent
    )


def release() -> None:
    """The two take turns at each job. KINISING_RELEASE may name a folder that already holds the release."""

    def rows(workers: list[subprocess.Popen[bytes]]) -> Iterator[list[str]]:
        names = [pickle.load(worker.stdout) for worker in workers]
        while name := names[0]:
            found = []
            names = []
            for worker in workers:
                worker.stdin.write(b"\n")
                worker.stdin.flush()
                found.append(pickle.load(worker.stdout))
                names.append(pickle.load(worker.stdout))  # it is now idle, with its next job ready
            (before, old_score), (now, score) = found
            gain = ""
            if score is not None:
                gain = "{:+.5f} ± {:.5f}".format(
                    *kp.Score.from_xarray(score).gain_over(kp.Score.from_xarray(old_score))
                )
            yield [name, duration(before), duration(now), f"**{before / now:.2f}**", gain]

    with tempfile.TemporaryDirectory() as folder:
        if "KINISING_RELEASE" not in os.environ:
            archive = subprocess.check_output(["git", "archive", RELEASE, "kinising_ppl"], cwd=DOCS.parent)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with _worker(Path(os.environ.get("KINISING_RELEASE", folder))) as old, _worker(DOCS.parent) as new:
            show(["Job", "0.3.0", "Now", "Times as fast", "Held-out gain"], rows([old, new]))


if __name__ == "__main__":
    if "KINISING_RECORDINGS" in os.environ:
        run(release)
    else:
        print("The comparison with the last release is skipped, as KINISING_RECORDINGS is not set.")
