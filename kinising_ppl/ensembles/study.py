"""Inference on many random networks, each with spins of its own."""

import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.ensembles.design import Design
from kinising_ppl.inference.dispatch import Method, check_method, infer
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.inference.posterior import predict
from kinising_ppl.models.parallel.network import KineticIsing


@dataclass(frozen=True, repr=False, eq=False)
class Study(Design, Result):
    """The outcome of `simulate_ensemble`, whose settings it keeps as attributes.

    Attributes:
        method: the engine that ran, or several joined by `+` if `"auto"` chose differently between networks.
        magnetization: of the hidden spins, `(sample, time, hidden)`.
        hidden_spins: their true values, int8.
        log_evidence: log P(seen spins) of each sample, or None if the method gives none.
        future_check: for each sample, the mean over hidden j and t of (x_j - m_j)(t) times the sum over seen i of
            J_ij [x_i(t + 1) - tanh(J m(t))_i]. Its expectation is zero if m is the true posterior mean.
        n_unconverged: the samples on which the method stopped early.

    Examples:
        >>> study = kp.simulate_ensemble(n_observed=6, n_hidden=2, n_steps=5, n_samples=10, seed=0)
        >>> network, spins = study.sample(3)
        >>> torch.allclose(kp.infer(network, spins).magnetization[:, 6:], study.magnetization[3])
        True
    """

    method: str
    magnetization: torch.Tensor
    hidden_spins: torch.Tensor
    log_evidence: torch.Tensor | None
    future_check: torch.Tensor
    n_unconverged: int

    _axes: ClassVar = {
        **dict.fromkeys(("magnetization", "hidden_spins"), ("sample", "time", "hidden")),
        **dict.fromkeys(("log_evidence", "future_check"), ("sample",)),
    }

    @property
    def n_samples(self) -> int:
        """The number of networks."""
        return len(self.magnetization)

    @property
    def design(self) -> Design:
        """The settings alone."""
        return Design(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Design)})

    @property
    def converged(self) -> bool:
        """Whether the method converged on every sample."""
        return self.n_unconverged == 0

    def redraw(self, samples: range) -> tuple[KineticIsing, np.ndarray]:
        """Some samples again, from the seed, checked against the hidden spins that the study holds."""
        networks, spins = self.draw(samples)
        if not np.array_equal(spins[..., self.n_observed :], self.hidden_spins[samples.start : samples.stop]):
            raise InputError("The seed no longer gives this study's samples. Use the version of NumPy that made it.")
        return networks, spins

    def sample(self, index: int) -> tuple[KineticIsing, torch.Tensor]:
        """The network of one sample, and all its true `(time, N)` spins. They do not depend on the method."""
        if whole_number("index", index, -self.n_samples) >= self.n_samples:
            raise InputError(f"The study has samples 0 to {self.n_samples - 1}, but got {index}.")
        networks, spins = self.redraw(range(index % self.n_samples, index % self.n_samples + 1))
        return networks.replace(couplings=networks.couplings[0]), torch.from_numpy(spins[0]).to(torch.float64)

    def by_network(self) -> dict[str, np.ndarray]:
        """Each sample's `overlap`, `error_counted` and `error_expected` on each row, and `free_energy` if known."""
        m = self.magnetization
        values = {
            "overlap": m.square().mean(-1),
            "error_counted": (predict(m) != self.hidden_spins).mean(-1, dtype=torch.float64),
            "error_expected": (1 - m.abs().mean(-1)) / 2,
        }
        if self.log_evidence is not None:
            values["free_energy"] = -self.log_evidence / self.n_spins
        return {name: value.numpy() for name, value in values.items()}


class _Answers(NamedTuple):
    magnetization: torch.Tensor
    log_evidence: torch.Tensor | None
    method: str
    converged: bool


def _answers(
    design: Design,
    samples: range,
    networks: KineticIsing,
    spins: np.ndarray,
    method: Method,
    options: Mapping[str, Any],
) -> _Answers:
    """Exact inference takes the whole batch. Other methods get one sample, so that batching cannot change a result."""
    if method == "exact":
        network = networks
        observed = spins[:, None]
        seed = 0
    else:
        network = networks.replace(couplings=networks.couplings[0])
        observed = spins[0]
        seed = child_seed(design.seed, "ensemble inference", samples[0])
    posterior = infer(network, observed, method=method, seed=seed, **options)
    assert isinstance(posterior.magnetization, torch.Tensor)
    evidence = None if posterior.log_evidence is None else posterior.log_evidence.reshape(-1)
    return _Answers(posterior.magnetization.reshape(spins.shape), evidence, posterior.method, posterior.converged)


def _future_check(couplings: torch.Tensor, spins: torch.Tensor, m: torch.Tensor, n_observed: int) -> torch.Tensor:
    onto_seen = couplings[:, :n_observed]
    surprise = spins[:, 1:, :n_observed] - torch.tanh(m[:, :-1] @ onto_seen.mT)
    terms = (spins[:, :-1, n_observed:] - m[:, :-1, n_observed:]) * (surprise @ onto_seen[..., n_observed:])
    return terms.sum((1, 2)) / max(terms[0].numel(), 1)


def run_samples(
    design: Design, samples: range, method: Method, options: dict[str, Any], progress: bool = False
) -> Study:
    """The study of some of the design's samples."""
    shape = (len(samples), design.n_steps + 1, design.n_hidden)
    require_memory(
        30.0 * np.prod(shape, dtype=float), "The study", "Use fewer samples, or a sweep, which keeps only means."
    )
    if method == "auto" and exact_is_cheap(design.blank_sample()):
        method = "exact"
    magnetization = torch.empty(shape, dtype=torch.float64)
    truth = torch.empty(shape, dtype=torch.int8)
    evidences = []
    checks = []
    methods = set()
    n_unconverged = 0
    most = max(2, 2**30 // 4 ** min(design.n_hidden, 15)) if method == "exact" else 1
    with progress_bar(None, "Networks", progress, total=len(samples)) as bar:
        for batch in design.batches(samples, most):
            networks, spins = design.draw(batch)
            answers = _answers(design, batch, networks, spins, method, options)
            place = slice(batch.start - samples.start, batch.stop - samples.start)
            magnetization[place] = answers.magnetization[..., design.n_observed :]
            truth[place] = torch.from_numpy(spins[..., design.n_observed :])
            checks.append(
                _future_check(networks.couplings, torch.from_numpy(spins), answers.magnetization, design.n_observed)
            )
            if answers.log_evidence is not None:
                evidences.append(answers.log_evidence)
            methods.add(answers.method)
            n_unconverged += not answers.converged
            bar.update(len(batch))
    return Study(
        **{field.name: getattr(design, field.name) for field in dataclasses.fields(Design)},
        method="+".join(sorted(methods)),
        magnetization=magnetization,
        hidden_spins=truth,
        log_evidence=torch.cat(evidences) if len(evidences) == len(checks) else None,
        future_check=torch.cat(checks),
        n_unconverged=n_unconverged,
    )


def simulate_ensemble(
    n_observed: int = 32,
    n_hidden: int = 8,
    coupling_strength: float = 1.0,
    n_steps: int = 20,
    n_samples: int = 2500,
    *,
    symmetry: float = 0.0,
    method: Method = "auto",
    seed: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Study:
    """Draw random networks, simulate each once, and infer its hidden spins. It costs `n_samples` calls of `infer`.

    Args:
        n_observed: seen spins. They come first.
        n_hidden: hidden spins.
        coupling_strength: k, as in `KineticIsing.random`.
        n_steps: T.
        n_samples: networks.
        symmetry: the correlation of J_ij and J_ji. The theory covers 0 only.
        method: as in `infer`; your own function too.
        seed: fresh by default. The samples depend on it, and not on the method.
        progress: show a bar on a terminal or in a notebook.
        **options: passed to the method.

    Examples:
        >>> kp.simulate_ensemble(n_observed=12, n_hidden=3, n_samples=50, seed=0).magnetization.shape
        torch.Size([50, 21, 3])
    """
    check_method(method, options, inspect.signature(simulate_ensemble).parameters.keys() - {"options"})
    design = Design(n_observed, n_hidden, coupling_strength, symmetry, n_steps, resolve_seed(seed))
    study = run_samples(design, range(whole_number("n_samples", n_samples, 1)), method, options, progress)
    if not study.converged:
        warn(f"The method did not converge on {study.n_unconverged} of {n_samples} networks. " + _advice(method))
    return study


def _advice(method: Method) -> str:
    return (
        "Raise max_iterations." if method in ("cavity", "gibbs") else "Try method='gibbs' with a large max_iterations."
    )


def check_study(study: object) -> Study:
    """Refuse what is not a study with enough samples for a standard error."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, but got {type(study).__name__}. Pass the result of simulate_ensemble.")
    if study.n_samples < 2:
        raise InputError("Standard errors are taken across networks, so the study needs n_samples of at least 2.")
    return study
