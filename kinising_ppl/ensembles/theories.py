"""Which theory covers an ensemble."""

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL
from kinising_ppl.core.seeds import child_seed
from kinising_ppl.ensembles.design import Design
from kinising_ppl.replica import sparse
from kinising_ppl.replica.mismatched.theory import STRONGEST, MismatchedTheory, solve_mismatched
from kinising_ppl.replica.soft import SoftTheory, solve_soft
from kinising_ppl.replica.sparse import SparseTheory
from kinising_ppl.replica.theory import Theory, solve
from kinising_ppl.replica.two_time.result import TwoTimeTheory
from kinising_ppl.replica.two_time.single_spin import Ensemble
from kinising_ppl.replica.two_time.solver import N_PATHS, glauber_quietly, solve_quietly

AnyTheory = Theory | MismatchedTheory | TwoTimeTheory | SoftTheory | SparseTheory
_PATHS_FOR_A_SPIN = 4  # of the study, so that the theory's error is the smaller one
_FEWEST_PATHS = 3000
_MOST_STEPS = 200  # of the two-time theory, which then takes some minutes
_LONGEST = 25.0  # in continuous time, the same
_STRONGEST = 20.0


def is_the_papers(design: Design) -> bool:
    """Whether the paper's own equations cover the ensemble."""
    is_plain = not (
        design.symmetry or design.bias or design.self_coupling or design.has_wrong_couplings or design.in_degree
    )
    return design.model == PARALLEL and is_plain and why_uncovered(design) is None


def why_uncovered(design: Design) -> str | None:
    """Why no theory is solved for an ensemble, or None."""
    if design.has_own_networks:
        return "your function drew its networks"
    if design.has_gaps:
        return "its seen spins have gaps"
    if design.in_degree is not None:
        if design.model != PARALLEL or design.bias or design.self_coupling:
            return "that of sparse networks is for parallel dynamics without a bias or a self-coupling"
        is_beyond = design.coupling_strength > sparse.STRONGEST or design.in_degree > sparse.MOST_PARENTS
        return "its couplings are too strong or too many for the theory of sparse networks" if is_beyond else None
    if design.has_wrong_couplings:
        if design.symmetry or design.bias or design.self_coupling:
            return "that of wrong couplings has no symmetry, bias or self-coupling"
        is_too_strong = max(design.coupling_strength, design.assumed_strength or 0) > STRONGEST
        return "its couplings are too strong for the theory of wrong ones" if is_too_strong else None
    if design.model == "soft":
        if design.bias or design.self_coupling:
            return "that of soft spins has no bias and no self-coupling"
        is_stable = design.coupling_strength * (1 + design.symmetry) < 1
        return None if is_stable else "a large network of this ensemble is unstable"
    if design.model == PARALLEL and not (design.symmetry or design.bias or design.self_coupling):
        return None
    if design.times[-1] > (_MOST_STEPS if design.model == PARALLEL else _LONGEST):
        return "it is too long for the two-time theory, whose cost grows as the cube of the time"
    is_too_strong = max(design.coupling_strength, abs(design.bias), abs(design.self_coupling)) > _STRONGEST
    return "its fields are too strong for the two-time theory" if is_too_strong else None


def covering_theory(design: Design, n_samples: int) -> AnyTheory | None:
    """The theory on the design's rows. One that is solved by Monte Carlo is made more precise than so many samples."""
    if why_uncovered(design):
        return None
    if is_the_papers(design):
        return solve(design.observed_fraction, design.coupling_strength, design.n_steps)
    if design.in_degree is not None:
        seed = child_seed(design.seed, "theory")
        return sparse.sparse_quietly(design.observed_fraction, design.coupling_strength, design.in_degree, seed)
    if design.has_wrong_couplings:
        point = design.observed_fraction, design.coupling_strength, design.n_steps
        return solve_mismatched(*point, assumed_strength=design.assumed_strength, correlation=design.correlation)
    if design.model == "soft":
        return solve_soft(design.observed_fraction, design.coupling_strength, symmetry=design.symmetry)
    ensemble = Ensemble(
        observed_fraction=design.observed_fraction,
        strength=design.coupling_strength,
        n_steps=design.n_steps,
        symmetry=design.symmetry,
        bias=design.bias,
        self_coupling=design.self_coupling,
        update_probability=1.0,
    )
    n_paths = int(np.clip(_PATHS_FOR_A_SPIN * n_samples * design.n_hidden, _FEWEST_PATHS, N_PATHS))
    seed = child_seed(design.seed, "theory")
    if design.duration is None:
        return solve_quietly(ensemble, n_paths, seed)
    return glauber_quietly(ensemble, design.duration, n_paths // 2, seed)._on_rows(design.n_steps)


def on_each_row(theory: AnyTheory | None, name: str, n_rows: int) -> np.ndarray:
    """The theory's `overlap` or `bayes_error`. A stationary theory has the same on every row, and no theory NaN."""
    name = "error" if name == "bayes_error" and isinstance(theory, MismatchedTheory) else name
    return np.full(n_rows, np.nan if theory is None else getattr(theory, name).detach().numpy())


def error_on_each_row(theory: AnyTheory | None, name: str, n_rows: int) -> np.ndarray:
    """The standard error of `on_each_row`."""
    if not isinstance(theory, TwoTimeTheory | SparseTheory):
        return np.zeros(n_rows)
    return np.full(n_rows, (theory.overlap_error if name == "overlap" else theory.error_of_bayes_error).numpy())


def why_unsure(theory: AnyTheory | None) -> str | None:
    """Why a gap from this theory would say nothing against the study, or None."""
    if isinstance(theory, MismatchedTheory) and not theory.stable:
        return "replica symmetry is unstable here"
    return None if getattr(theory, "converged", True) else "the theory did not converge"


def checked_theory(theory: object, design: Design) -> AnyTheory:
    """A user's theory, on the design's rows."""
    mend = {
        PARALLEL: f"Pass replica.solve(observed_fraction, coupling_strength, n_steps={design.n_steps}).",
        "glauber": f"Pass replica.solve_glauber(observed_fraction, coupling_strength, duration={design.duration}).",
        "soft": "Pass replica.solve_soft(observed_fraction, coupling_strength).",
    }[design.model]
    if not isinstance(theory, AnyTheory) or isinstance(theory, SoftTheory) != (design.model == "soft"):
        raise InputError(f"theory must be a Theory of this kind of spin, but got {type(theory).__name__}. {mend}")
    if theory.observed_fraction.ndim:
        raise InputError(f"theory must be at one point, but is a batch {tuple(theory.observed_fraction.shape)}. {mend}")
    if isinstance(theory, TwoTimeTheory) and theory.times is not None:
        if design.duration is None or not np.isclose(theory.times[-1], design.duration):
            raise InputError(f"The theory has a duration of {theory.times[-1]:g}, which the study does not. {mend}")
        return theory._on_rows(design.n_steps)
    if theory.n_steps not in (None, design.n_steps):
        raise InputError(f"The theory has {theory.n_steps} steps, but the study has {design.n_steps}. {mend}")
    return theory
