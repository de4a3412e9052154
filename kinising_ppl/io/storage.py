"""Results on disk, as netCDF."""

from __future__ import annotations

import importlib
from typing import Any

import pandas as pd
import xarray as xr

from kinising_ppl.core.arviz_versions import ArviZData, groups_of, to_arviz
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike, read_netcdf, write_netcdf
from kinising_ppl.core.results import Result, result_class
from kinising_ppl.io.labels import TABLE, TYPED_TABLE, dataset_of, table_of, with_own_names, with_plain_names

# Each kind of result that a file may hold, and the module that is loaded for it. A kind's name never changes.
KINDS = {
    "Recording": "core.data.recording",
    "Flips": "core.data.flips",
    "Traces": "core.data.traces",
    "KineticIsing": "models.parallel.network",
    "SpikingNetwork": "models.spiking.network",
    "Glauber": "models.glauber.network",
    "SoftSpins": "models.soft.network",
    "Theory": "replica.theory",
    "TwoTimeTheory": "replica.two_time.result",
    "MismatchedTheory": "replica.mismatched.theory",
    "SoftTheory": "replica.soft",
    "SparseTheory": "replica.sparse",
    "LearningTheory": "replica.learning",
    "LearningStudy": "diagnostics.learning_curve",
    "LearningComparison": "diagnostics.learning_curve",
    "Filtering": "replica.consequences",
    "Posterior": "inference.posterior",
    "Paths": "inference.paths",
    "GlauberPosterior": "inference.glauber.api",
    "SampledFlips": "inference.glauber.paths",
    "SoftPosterior": "inference.soft.posterior",
    "Marginals": "inference.marginals",
    "EvidenceEstimate": "inference.parallel.particle",
    "Study": "ensembles.study",
    "Penalty": "learning.penalty",
    "DriftBasis": "learning.terms.bases",
    "ModulationBasis": "learning.terms.bases",
    "Fit": "fitting.result",
    "GlauberFit": "fitting.result",
    "SoftFit": "fitting.result",
    "Contrast": "fitting.contrast",
    "Score": "evaluation.scoring",
    "Alignment": "analysis.alignment",
    "CrossValidation": "evaluation.cross_validation",
    "EntropyProduction": "analysis.arrow.production",
    "Irreversibility": "analysis.arrow.reversal",
    "Forecast": "analysis.forecast",
    "Plan": "analysis.plans.hidden_error",
    "Calibration": "diagnostics.calibration",
    "Comparison": "diagnostics.comparison",
    "PredictiveCheck": "diagnostics.predictive",
}


def save(result: Result | xr.Dataset | pd.DataFrame | ArviZData, path: PathLike) -> None:
    """Write a result, a network or a recording as netCDF that plain xarray opens. A failed write changes nothing.

    It also takes what `sweep`, `sample_couplings` and `score_baselines` return. The file records its format version,
    the package's version, and the result's settings and seed.

    Examples:
        >>> kp.save(kp.KineticIsing.random(5, seed=3), folder / "network.nc")
        >>> kp.load(folder / "network.nc").seed
        3
    """
    data: xr.Dataset | xr.DataTree
    if isinstance(result, Result):
        data = result.to_xarray()
    elif isinstance(result, xr.Dataset):
        data = with_plain_names(result).assign_attrs(kind=result.attrs.get("kind", "Dataset"))
    elif isinstance(result, pd.DataFrame):
        data = dataset_of(result)
    elif (groups := groups_of(result)) is not None:
        data = xr.DataTree.from_dict({"/": xr.Dataset(attrs={**result.attrs, "kind": "Draws"}), **groups})
    else:
        raise InputError(
            f"save takes a result and then a path, but got {type(result).__name__}. Wrap spins in a Recording."
        )
    write_netcdf(data, path)


def load(path: PathLike) -> Any:
    """What `save` wrote. Nothing in the file is run. A newer format, a damaged file or a foreign one is refused.

    Examples:
        >>> kp.save(kp.replica.solve(0.4, 1.0), folder / "theory.nc")
        >>> round(kp.load(folder / "theory.nc").overlap.item(), 4)
        0.3689
    """
    tree = read_netcdf(path)
    kind = tree.attrs.get("kind", "Dataset")
    dataset = tree.to_dataset()
    own = {
        str(name): value
        for name, value in tree.attrs.items()
        if name not in ("kind", "kinising_format", "kinising_version")
    }
    if kind == "Draws":
        return to_arviz(groups_of(tree) or {}, own)
    if kind == "Dataset":
        return with_own_names(dataset.drop_attrs(deep=False).assign_attrs(own))
    if kind in KINDS:
        importlib.import_module(f"kinising_ppl.{KINDS[kind]}")
    try:
        return table_of(dataset) if kind in (TABLE, TYPED_TABLE) else result_class(kind).from_xarray(dataset)
    except InputError:
        raise
    except (KeyError, TypeError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} lacks a part of its {kind} ({error}). It was changed after it was saved.") from error
