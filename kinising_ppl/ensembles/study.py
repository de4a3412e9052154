"""Inference on many random networks, each with spins of its own."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from kinising_ppl.core.checks import check_options, one_of, require_memory, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.families import FAMILIES, FUNCTIONS, PARALLEL
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.ensembles import glauber, parallel, soft
from kinising_ppl.ensembles.batch import Batch
from kinising_ppl.ensembles.design import USUAL_STRENGTH, Design
from kinising_ppl.ensembles.own_design import NetworkFunction, OwnDesign, Unseen, method_keeps_its_keywords
from kinising_ppl.inference.dispatch import Method, MethodOptions, check_method
from kinising_ppl.inference.posterior import predict
from kinising_ppl.inference.verbs import infer
from kinising_ppl.models.parallel.network import KineticIsing

_DRAWN_FROM: WeakKeyDictionary[Study, OwnDesign] = WeakKeyDictionary()  # a file cannot hold a user's function
_ENSEMBLES = {PARALLEL: parallel, "glauber": glauber, "soft": soft}
_OTHER_SAMPLES = "The seed no longer gives this study's samples. Use the version of NumPy that made it."


@dataclass(frozen=True, repr=False, eq=False)
class Study(Design, Result):
    """The outcome of `simulate_ensemble`, whose settings it keeps as attributes.

    Attributes:
        method: the engine that ran, or several joined by `+` if `"auto"` chose differently between networks.
        magnetization: the posterior mean of the hidden spins, `(sample, time, hidden)`.
        hidden_spins: their true values: int8, or floats for soft spins.
        log_evidence: log P(seen spins) of each sample, or None if the method gives none.
        future_check: for each sample, the mean over hidden j and t of (x_j - m_j)(t) times the sum over seen i of
            J_ij [x_i(t + 1) - tanh(J m(t))_i]. Its expectation is zero if m is the true posterior mean. In
            continuous time, the bracket is the change of x_i until the next row.
        n_unconverged: the samples on which the method stopped early.
        couplings: of each sample, if a user's function drew them.
        biases: likewise.
        gaps: `(sample, time, seen spin)`, true where a further entry was unseen; None without `unseen`.
        variance: for soft spins, the posterior variance beside `magnetization`.
        limiting_variance: for soft spins, each sample's mean of that, were it watched without pause and for ever.
        chance_in_variance: for soft spins, a part of that which has mean zero over networks: a control variate.
        n_unstable: for soft spins, the unstable networks that were drawn before each sample's own.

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
    couplings: torch.Tensor | None = None
    biases: torch.Tensor | None = None
    gaps: torch.Tensor | None = None
    variance: torch.Tensor | None = None
    limiting_variance: torch.Tensor | None = None
    chance_in_variance: torch.Tensor | None = None
    n_unstable: torch.Tensor | None = None

    _axes: ClassVar = {
        **dict.fromkeys(("magnetization", "hidden_spins", "variance"), ("sample", "time", "hidden")),
        **dict.fromkeys(
            ("log_evidence", "future_check", "limiting_variance", "chance_in_variance", "n_unstable"), ("sample",)
        ),
        "couplings": ("sample", "target", "source"),
        "biases": ("sample", "spin"),
        "gaps": ("sample", "time", "seen"),
    }

    @property
    def has_own_networks(self) -> bool:
        """Whether a user's function drew the networks."""
        return self.couplings is not None

    @property
    def has_gaps(self) -> bool:
        """Whether some entries of the seen spins were unseen too."""
        return self.gaps is not None

    @property
    def share_unstable(self) -> float:
        """Of all networks that were drawn, the share that was unstable and was drawn again."""
        n_redrawn = 0 if self.n_unstable is None else int(self.n_unstable.sum())
        return n_redrawn / (n_redrawn + self.n_samples)

    def _graph(self, sample: int, generator: np.random.Generator, attempt: int = 0) -> tuple[np.ndarray, np.ndarray]:
        if self.couplings is None or self.biases is None:
            return super()._graph(sample, generator, attempt)
        return self.couplings[sample].numpy(), self.biases[sample].numpy()

    def _gaps(self, sample: int) -> np.ndarray:
        return super()._gaps(sample) if self.gaps is None else self.gaps[sample].numpy()

    @property
    def n_samples(self) -> int:
        """The number of networks."""
        return len(self.magnetization)

    @property
    def design(self) -> Design:
        """The settings alone."""
        return Design(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Design)})

    def resizable_design(self) -> Design | None:
        """What draws more of its samples, and at other sizes. A stored study has lost a user's function."""
        if not (self.has_own_networks or self.has_gaps):
            return self.design
        own = _DRAWN_FROM.get(self)
        return own if own is not None and own.can_be_resized else None

    @property
    def converged(self) -> bool:
        """Whether the method converged on every sample."""
        return self.n_unconverged == 0

    def redraw(self, samples: range) -> tuple[KineticIsing, np.ndarray]:
        """Some samples again, from the seed, checked against the hidden spins that the study holds."""
        networks, spins = self.draw(samples)
        if not np.array_equal(spins[..., self.n_observed :], self.hidden_spins[samples.start : samples.stop]):
            raise InputError(_OTHER_SAMPLES)
        return networks, spins

    def sample(self, index: int) -> tuple[Any, Any]:
        """The network of one sample, and all its true spins: `(time, N)`, `Flips` or `Traces`."""
        if whole_number("index", index, -self.n_samples) >= self.n_samples:
            raise InputError(f"The study has samples 0 to {self.n_samples - 1}, but got {index}.")
        network, spins, hidden = _ENSEMBLES[self.model].draw_sample(self, index % self.n_samples)
        if not torch.allclose(hidden, self.hidden_spins[index].double()):
            raise InputError(_OTHER_SAMPLES)
        return network, spins

    def by_network(self) -> dict[str, np.ndarray]:
        """Each sample's `overlap`, `error_counted` and `error_expected` on each row, and `free_energy` if known.

        For soft spins, the errors are the squared error and the posterior variance. With wrong couplings there is also
        the `agreement`, which is the mean of m times the true spin.
        """
        m = self.magnetization
        values = {"overlap": m.square().mean(-1)}
        if self.variance is None:
            values["error_counted"] = (predict(m) != self.hidden_spins).mean(-1, dtype=torch.float64)
            values["error_expected"] = (1 - m.abs().mean(-1)) / 2
        else:
            values["error_counted"] = (m - self.hidden_spins).square().mean(-1)
            values["error_expected"] = self.variance.mean(-1)
        if self.has_wrong_couplings:
            values["agreement"] = (m * self.hidden_spins).mean(-1)
        if self.log_evidence is not None:
            values["free_energy"] = -self.log_evidence / self.n_spins
        return {name: value.numpy() for name, value in values.items()}


def run_samples(
    design: Design, samples: range, method: Method, options: MethodOptions, progress: bool = False
) -> Study:
    """The study of some of the design's samples."""
    n_floats = (design.n_steps + 1.0) * design.n_hidden + design.has_own_networks * design.n_spins**2
    advice = "Use fewer samples, or a sweep, which keeps only means."
    require_memory((30.0 if design.model == PARALLEL else 60.0) * len(samples) * n_floats, "The study", advice)
    batches = []
    with progress_bar(None, "Networks", progress, total=len(samples)) as bar:
        for batch in _ENSEMBLES[design.model].run_batch(design, samples, method, options):
            batches.append(batch)
            bar.update(len(batch.arrays["magnetization"]))
    whole = Batch.joined(batches)
    fields: dict[str, Any] = {field.name: getattr(design, field.name) for field in dataclasses.fields(Design)}
    fields |= {"log_evidence": None, **whole.arrays}
    return Study(**fields, method="+".join(sorted(whole.methods)), n_unconverged=whole.n_unconverged)


def check_method_for(model: str, method: Method, options: Collection[str], arguments: Collection[str]) -> None:
    """Refuse a method or an option that this family's ensembles do not take."""
    if one_of("model", model, FAMILIES) == PARALLEL:
        check_method(method, options, arguments)
        return
    if callable(method):
        raise InputError(f"A function as the method does not apply to an ensemble of {FAMILIES[model]}.")
    own = set(inspect.signature(FUNCTIONS[infer][model]).parameters) - {"network", "observed", "times"}
    check_options(f"An ensemble of {FAMILIES[model]}", options, sorted({*own, *arguments}))


@method_keeps_its_keywords
def simulate_ensemble(
    n_observed: int = 32,
    n_hidden: int = 8,
    coupling_strength: float = USUAL_STRENGTH,
    n_steps: int = 20,
    n_samples: int = 2500,
    *,
    symmetry: float = 0.0,
    bias: float = 0.0,
    self_coupling: float = 0.0,
    network: NetworkFunction | None = None,
    unseen: Unseen | None = None,
    model: str = PARALLEL,
    duration: float | None = None,
    step: float | None = None,
    assumed_strength: float | None = None,
    correlation: float = 1.0,
    in_degree: float | None = None,
    method: Method = "auto",
    seed: int | None = None,
    progress: bool = False,
    **options: object,
) -> Study:
    """Draw random networks, simulate each once, and infer its hidden spins. It costs `n_samples` calls of `infer`.

    Args:
        n_observed: seen spins. They come first.
        n_hidden: hidden spins.
        coupling_strength: k, as in `KineticIsing.random`. For soft spins, it is 0.5 unless given.
        n_steps: T. In continuous time, the results are kept at `n_steps + 1` even times.
        n_samples: networks.
        symmetry: the correlation of J_ij and J_ji.
        bias: added to every spin's field.
        self_coupling: added to every J_ii.
        network: a function that draws a network or its couplings. It is given those of `seed`, `generator` (NumPy's),
            `n_spins`, `n_observed`, `n_hidden`, `n_steps`, `coupling_strength` and `symmetry` that it names.
        unseen: further unseen entries: a share of them, a mask `(time, spin)`, or such a function that draws a mask.
            The results are still those of the hidden spins.
        model: `"parallel"`, `"glauber"` (at rate 1) or `"soft"` (linear; an unstable network is drawn again).
        duration: in continuous time; 12 by default.
        step: between two readings of soft spins; 0.1 by default.
        assumed_strength: infer with couplings of this strength, in place of the true ones. For a user's networks, it
            multiplies their couplings by its ratio to `coupling_strength`.
        correlation: infer with couplings that have this correlation with the true ones. Both are for parallel dynamics.
        in_degree: the mean number of parents in a sparse network, as in `KineticIsing.random`.
        method: as in `infer`. Your own function keeps any of the keywords above that it names itself.
        seed: fresh by default. The samples depend on it, and not on the method.
        progress: show a bar on a terminal or in a notebook.
        **options: passed to the method.

    Examples:
        >>> kp.simulate_ensemble(n_observed=12, n_hidden=3, n_samples=50, seed=0).magnetization.shape
        torch.Size([50, 21, 3])
    """
    check_method_for(model, method, options, inspect.signature(simulate_ensemble).parameters.keys() - {"options"})
    design = OwnDesign(
        n_observed,
        n_hidden,
        coupling_strength,
        symmetry,
        n_steps,
        resolve_seed(seed),
        bias=bias,
        self_coupling=self_coupling,
        model=model,
        duration=duration,
        step=step,
        assumed_strength=assumed_strength,
        correlation=correlation,
        in_degree=in_degree,
        network=network,
        unseen=unseen,
    )
    study = run_samples(design, range(whole_number("n_samples", n_samples, 1)), method, options, progress)
    _DRAWN_FROM[study] = design
    if not study.converged:
        warn(f"The method did not converge on {study.n_unconverged} of {n_samples} networks. " + _advice(method))
    return study


def _advice(method: Method) -> str:
    return (
        "Raise max_iterations."
        if method in ("cavity", "belief", "gibbs")
        else "Try method='gibbs' with a large max_iterations."
    )


def check_study(study: object) -> Study:
    """Refuse what is not a study with enough samples for a standard error."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, but got {type(study).__name__}. Pass the result of simulate_ensemble.")
    if study.n_samples < 2:
        raise InputError("Standard errors are taken across networks, so the study needs n_samples of at least 2.")
    return study
