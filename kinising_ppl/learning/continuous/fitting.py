"""`fit`, for `Flips` and `Traces`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from tqdm.auto import tqdm

from kinising_ppl.core.checks import Numbers, real_number, real_tensor, whole_number
from kinising_ppl.core.data.continuous import TimedData, as_timed
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.inference.dispatch import infer
from kinising_ppl.learning.continuous.likelihood import Likelihood, likelihood_of
from kinising_ppl.learning.continuous.posterior import Penalised
from kinising_ppl.learning.continuous.priors import first_precision, groups_of_couplings, penalty_of, precision_of
from kinising_ppl.learning.continuous.result import FITS, ContinuousFit
from kinising_ppl.learning.priors import Penalty
from kinising_ppl.models.continuous import ContinuousNetwork

_TOLERANCE = 0.003  # nats an iteration
_ROUGH = 10  # times the tolerance, while the priors are still being chosen
_PRIOR_UPDATES = 2
_FIRST_COUPLINGS = 0.3  # the spread of those from and onto a new hidden spin


@dataclass
class _Run:
    """One climb from one start. `point` always holds the fit to return if it ends now."""

    posterior: Penalised
    point: np.ndarray
    bar: tqdm | None
    history: list[float] = field(default_factory=list)
    converged: bool = False

    def _record(self, point: np.ndarray, level: float) -> None:
        self.point = point
        self.history.append(level)
        if self.bar is not None:
            self.bar.update()

    def climb(self, tolerance: float, max_iterations: int, *, choose_priors: bool) -> None:
        for _ in range(_PRIOR_UPDATES if choose_priors else 0):
            self.point, _ = self.posterior.climb(self.point, _ROUGH * tolerance, max_iterations // 4, self._record)
            groups = groups_of_couplings(self.posterior.likelihood)
            self.posterior = self.posterior.with_priors_from_the_data(self.point, groups)
        n_left = max_iterations - len(self.history)
        self.point, self.converged = self.posterior.climb(self.point, tolerance, n_left, self._record)


def _free(mask: Numbers | None, n_spins: int) -> np.ndarray:
    free = np.ones((n_spins, n_spins + 1), dtype=bool)
    if mask is not None:
        allowed = real_tensor("mask", mask, 0, 1).numpy() > 0
        if allowed.ndim != 2 or not allowed.shape[0] == allowed.shape[1] <= n_spins:
            raise InputError(
                f"mask must be ({n_spins}, {n_spins}), or leave out the last spins, but is {allowed.shape}."
            )
        free[: len(allowed), : len(allowed)] = allowed
    return free


def _start(posterior: Penalised, initial: ContinuousNetwork | None, restart: int) -> np.ndarray:
    """The given network; or the guess, with random couplings from and onto the hidden spins."""
    likelihood = posterior.likelihood
    is_given = initial is not None and not restart
    point = likelihood.point_of(initial) if initial is not None and is_given else likelihood.guess.copy()
    matrix = likelihood.parts(point)[0]
    noise = np.zeros(matrix.shape)
    if not is_given:
        generator = stream(posterior.seed, "start", restart)
        noise[:, likelihood.hidden] = generator.normal(0, _FIRST_COUPLINGS, (len(matrix), len(likelihood.hidden)))
        noise[likelihood.hidden, :-1] = generator.normal(
            0, _FIRST_COUPLINGS / len(matrix), noise[likelihood.hidden, :-1].shape
        )
    matrix[:] = (matrix + noise) * posterior.free
    with torch.no_grad():
        likelihood.by_trial(likelihood.network_at(point))  # says why, if this data is out of reach
    return point


def climbed(
    likelihood: Likelihood,
    penalty: float | Numbers | Penalty | None,
    mask: Numbers | None,
    seed: int,
    *,
    initial: ContinuousNetwork | None = None,
    n_restarts: int = 1,
    tolerance: float = _TOLERANCE,
    max_iterations: int = 2000,
    bar: tqdm | None = None,
) -> tuple[list[_Run], list[float], bool]:
    """The runs, their last levels, and whether Ctrl-C ended them. The first run's priors serve all."""
    precision = first_precision(likelihood) if penalty is None else precision_of(penalty, likelihood)
    posterior = Penalised(likelihood, precision, _free(mask, likelihood.n_spins), seed)
    runs: list[_Run] = []
    stopped = False
    try:
        for restart in range(n_restarts if len(likelihood.hidden) else 1):
            runs.append(_Run(posterior, _start(posterior, initial, restart), bar))
            with single_threaded_blas():  # its idle threads would fight torch's for the cores
                runs[-1].climb(tolerance, max_iterations, choose_priors=penalty is None and not restart)
            posterior = runs[0].posterior
    except KeyboardInterrupt:
        if not runs:
            raise
        stopped = True
    return runs, [run.posterior.value_and_gradient(run.point)[0] for run in runs], stopped


def fit(
    recording: TimedData | Sequence[TimedData],
    n_hidden: int | None = None,
    *,
    penalty: float | Numbers | Penalty | None = None,
    mask: Numbers | None = None,
    initial: ContinuousNetwork | ContinuousFit | None = None,
    n_restarts: int = 1,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    leak: float | None = None,
    activation: str | None = None,
    reading_noise: bool | None = None,
    progress: bool = False,
    seed: int | None = None,
) -> ContinuousFit:
    """Maximise the penalised evidence by L-BFGS. docs/glauber.md and docs/soft-spins.md describe the arguments."""
    data = as_timed(recording)
    seed = resolve_seed(seed)
    start = initial.network if isinstance(initial, ContinuousFit) else initial
    if start is not None and getattr(start, "family", None) != data.family:
        raise InputError(
            f"initial must be a network or a fit for {type(data).__name__}, but got {type(start).__name__}."
        )
    if n_hidden is None:
        n_hidden = (data.n_spins if start is None else start.n_spins) - int(data.ever_seen.sum())
    given = {"leak": leak, "activation": activation, "reading_noise": reading_noise}
    settings = {name: value for name, value in given.items() if value is not None}
    likelihood = likelihood_of(data, whole_number("n_hidden", n_hidden), like=start, **settings)
    if start is not None and start.n_spins != likelihood.n_spins:
        raise InputError(f"initial must have all {likelihood.n_spins} spins, but has {start.n_spins}.")
    for note in likelihood.notes:
        warn(note, DataWarning)
    with progress_bar(None, "Fit", progress) as bar:
        runs, levels, stopped = climbed(
            likelihood,
            penalty,
            mask,
            seed,
            initial=start,
            n_restarts=whole_number("n_restarts", n_restarts, 1),
            tolerance=_TOLERANCE if tolerance is None else real_number("tolerance", tolerance, 0),
            max_iterations=2000 if max_iterations is None else whole_number("max_iterations", max_iterations, 1),
            bar=bar,
        )
    best = runs[np.argmax(levels)]
    converged = best.converged and not stopped
    if not converged:
        warn(
            f"The fit {'was stopped' if stopped else 'did not converge'} after {len(best.history)} iterations, and "
            "holds the best network so far. To go on, pass it as initial= with the same data."
        )
    network = likelihood.network_at(best.point).replace(
        names=None if data.names is None else data.names[: likelihood.seen[-1] + 1]
    )
    return FITS[
        data.family
    ](
        network=network,
        posterior=infer(network, data),  # type: ignore[arg-type]
        history=torch.tensor(best.history or [max(levels)], dtype=torch.float64),
        converged=converged,
        stopped=stopped,
        restarts=torch.tensor(levels, dtype=torch.float64),
        hidden=network.hidden,
        penalty=penalty_of(best.posterior.precision, likelihood),
        penalty_from_data=penalty is None,
        mask=None if mask is None else torch.from_numpy(best.posterior.free[:, :-1].copy()),
        data=data,
        notes=likelihood.notes,
        seed=seed,
    )
