"""A grid of ensembles, in chunks that any executor can run."""

from __future__ import annotations

import hashlib
import inspect
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kinising_ppl.core.checks import whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.executors import as_they_finish, check_executor
from kinising_ppl.core.families import PARALLEL
from kinising_ppl.core.files import PathLike
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import resolve_seed, seed_attribute
from kinising_ppl.core.statistics import mean_and_error
from kinising_ppl.ensembles.design import Design
from kinising_ppl.ensembles.fingerprint import is_plain, method_label, state_digest
from kinising_ppl.ensembles.grid import DEFAULTS, FRACTION, FURTHER_AXES, Point, checked_axes, coordinates, points_of
from kinising_ppl.ensembles.own_design import FURTHER_SETTINGS, OwnDesign, claimed_by
from kinising_ppl.ensembles.store import Store
from kinising_ppl.ensembles.study import check_method_for, run_samples
from kinising_ppl.ensembles.theories import covering_theory, error_on_each_row, on_each_row, why_unsure
from kinising_ppl.inference.custom import name_of
from kinising_ppl.inference.dispatch import Method, MethodOptions
from kinising_ppl.replica.two_time.result import TwoTimeTheory
from kinising_ppl.replica.two_time.solver import doubts_about

_QUANTITIES = ("overlap", "error_counted", "error_expected", "free_energy")
_SAMPLES_TO_REPEAT = 4

Job = tuple[int, range]


def run_chunk(design: Design, samples: range, method: Method, options: MethodOptions) -> xr.Dataset:
    """Each sample's quantities at mid-time. This is what a worker runs."""
    study = run_samples(design, samples, method, options)
    found = {name: v[:, design.n_steps // 2] if v.ndim == 2 else v for name, v in study.by_network().items()}
    variables = {name: ("sample", found.get(name, np.full(len(samples), np.nan))) for name in _QUANTITIES}
    return xr.Dataset(variables, attrs={"n_unconverged": study.n_unconverged})


def _missing(done: np.ndarray, chunk_size: int) -> Iterator[Job]:
    for point, flags in enumerate(done):
        edges = np.flatnonzero(np.diff(np.concatenate([[True], flags, [True]]))).tolist()
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            yield from (
                (point, range(first, min(first + chunk_size, stop))) for first in range(start, stop, chunk_size)
            )


def _summarise(values: np.ndarray, designs: Sequence[Design]) -> dict[str, np.ndarray]:
    columns = {"observed_fraction": np.array([design.observed_fraction for design in designs])}
    for name, by_sample in zip(_QUANTITIES, values, strict=True):
        columns[name], columns[f"{name}_mcse"] = mean_and_error(by_sample.T)
    theories = [_theory_at(design, values.shape[-1]) for design in designs]
    for name in theories[0]:
        column = np.array([theory[name] for theory in theories])
        if column.any() or not name.endswith("_mcse"):
            columns[name] = column
    return columns


def _theory_at(design: Design, n_samples: int) -> dict[str, float]:
    theory = covering_theory(design, n_samples)
    if isinstance(theory, TwoTimeTheory):
        for doubt in doubts_about(theory):
            warn(doubt)
    elif reason := why_unsure(theory):
        warn(f"At some points of the grid the theory is not exact, since {reason}.")
    n_rows = design.n_steps + 1
    found = {}
    for column, name in (("overlap_theory", "overlap"), ("error_theory", "bayes_error")):
        found[column] = on_each_row(theory, name, n_rows)[design.n_steps // 2]
        found[f"{column}_mcse"] = error_on_each_row(theory, name, n_rows)[design.n_steps // 2]
    free_energy = getattr(theory, "free_energy", None)
    return found | {
        "free_energy_theory": np.nan if free_energy is None else float(free_energy),
        "covered": theory is not None,
    }


def _further_record(design: OwnDesign, grid: Collection[str]) -> dict[str, object]:
    """The settings that a store has only if they are used, so that earlier stores still match."""
    used = (name for name in FURTHER_AXES if name not in grid and getattr(design, name) != getattr(Design, name))
    record: dict[str, object] = {name: getattr(design, name) for name in used}
    if design.model != PARALLEL:
        record["model"] = design.model
    for name, own in (("network", design.network), ("unseen", design.unseen)):
        if own is not None:
            record[name] = (
                method_label(own) if callable(own) else hashlib.sha256(np.asarray(own).tobytes()).hexdigest()[:16]
            )
    return record


def _check_method_state(store: Store, state: str | None, points: Sequence[Point], method: Method) -> None:
    """Refuse a method that is not the store's. Without two digests to compare, repeat a few samples at each point."""
    if state is not None and store.method_state is not None:
        if state != store.method_state:
            raise store.refusal("the method's code, or a value that it holds or reads, has changed")
        return
    for point, (samples, stored) in {point: (samples, chunk) for point, samples, chunk in store.chunks()}.items():
        again = run_chunk(points[point].design, samples[:_SAMPLES_TO_REPEAT], method, points[point].options)
        if not np.allclose(
            again.to_array(),
            stored[list(again)].to_array()[:, :_SAMPLES_TO_REPEAT],
            rtol=1e-9,
            atol=1e-12,
            equal_nan=True,
        ):
            raise store.refusal("the method now gives other results on the stored samples")


def sweep(
    grid: Mapping[str, Any],
    *,
    n_samples: int = 2500,
    method: Method = "auto",
    executor: Executor | None = None,
    store: PathLike | None = None,
    chunk_size: int = 500,
    seed: int | None = None,
    progress: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Run `simulate_ensemble` at each point of a grid, and keep the means at mid-time beside the theory.

    Each point has the samples that `simulate_ensemble` gives for the same seed, whatever the chunks and workers.
    So points share their random numbers: curves are smooth, and their errors are correlated.

    Args:
        grid: lists of values for some of `n_observed`, `n_hidden`, `coupling_strength`, `symmetry`, `n_steps`,
            `bias`, `self_coupling`, `duration`, `step`, `assumed_strength`, `correlation` and `in_degree`;
            for any further argument
            that `network` or `method` names; or for `observed_fraction`. That keeps `n_hidden`, or a fixed `n_spins`.
        n_samples: networks at each point.
        method: as in `infer`.
        executor: any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`. By default, none.
        store: a folder for finished chunks. The same call then resumes, and other settings are refused.
        chunk_size: samples in one job.
        seed: by default the store's, or a fresh one.
        progress: show a bar on a terminal or in a notebook.
        **settings: fixed values for what is not in the grid; `model`, `network` and `unseen`, as in
            `simulate_ensemble`; and options of the method and of `network`.

    Returns:
        Over the grid: `overlap`, `error_counted`, `error_expected` and `free_energy` (NaN if the method gives no
        evidence), each with its standard error (`_mcse`); `overlap_theory`, `error_theory`, `free_energy_theory`;
        `covered`, false where no theory applies, and those are NaN; `observed_fraction`; and `n_unconverged`. The
        two-time theory takes some seconds a point, has errors of its own (`_theory_mcse`), and has no free energy.

    Examples:
        >>> table = kp.sweep({"coupling_strength": [1, 2]}, n_observed=8, n_hidden=2, n_samples=20, seed=0)
        >>> table.error_counted.dims
        ('coupling_strength',)
    """
    check_executor(executor)
    n_samples = whole_number("n_samples", n_samples, 2)
    chunk_size = whole_number("chunk_size", chunk_size, 1)
    of_the_method = claimed_by(method, settings)
    further = {name: settings.pop(name) for name in FURTHER_SETTINGS if name in settings and name not in of_the_method}
    network = further.get("network")
    model = further.get("model", PARALLEL)
    axes = checked_axes(grid, {*further, *settings} - set(of_the_method), n_samples, network, method)
    if FRACTION in axes and "n_spins" in settings and "n_hidden" in (*settings, *axes):
        raise InputError(f"With {FRACTION}, give n_spins or n_hidden, and not both.")
    fixed = {name: settings.pop(name, default) for name, default in DEFAULTS.items() if name not in axes}
    fresh_seed = resolve_seed(seed)
    points = points_of(axes, fixed | further, settings, method, fresh_seed)
    arguments = {*inspect.signature(sweep).parameters, *DEFAULTS, *FURTHER_SETTINGS} - {"settings"}
    check_method_for(model, method, points[0].options, arguments)
    designs = [point.design for point in points]
    record: dict[str, Any] = {
        "grid": coordinates(axes, points),
        **{name: getattr(designs[0], name) for name in fixed},
        **_further_record(designs[0], axes),
        "n_samples": n_samples,
        "method": method_label(method),
        "options": repr(sorted(settings.items())),
        "seed": fresh_seed,
    }
    kept = None
    if store is not None:
        watched = settings | {name: value for name, value in further.items() if callable(value)}
        state = state_digest(method, watched)
        kept = Store(store, record, state)
        if seed is None:
            record["seed"] = kept.settings.get("seed", fresh_seed)
            designs = [replace(design, seed=record["seed"]) for design in designs]
            points = [point._replace(design=design) for point, design in zip(points, designs, strict=True)]
        kept.check_settings(record)
        if not is_plain(method, watched):
            _check_method_state(kept, state, points, method)
    values = np.empty((len(_QUANTITIES), len(designs), n_samples))
    done = np.zeros((len(designs), n_samples), dtype=bool)
    n_unconverged = np.zeros(len(designs), dtype=np.int64)

    def take(point: int, samples: range, chunk: xr.Dataset) -> None:
        if not done[point, samples].any():
            values[:, point, samples] = [chunk[name].values for name in _QUANTITIES]
            done[point, samples] = True
            n_unconverged[point] += chunk.attrs["n_unconverged"]

    if kept:
        for finished in kept.chunks():
            take(*finished)
    jobs = list(_missing(done, chunk_size))
    if kept and jobs:
        kept.check_room()
    calls = [partial(run_chunk, designs[point], samples, method, points[point].options) for point, samples in jobs]
    for position, chunk in progress_bar(as_they_finish(calls, executor), "Chunks", progress, total=len(jobs)):
        finished = (*jobs[position], chunk)
        take(*finished)
        if kept:
            kept.add(*finished)
    if n_unconverged.any():
        warn(
            f"The method did not converge on {n_unconverged.sum()} of {done.size} networks. See n_unconverged for "
            "where."
        )
    columns = {**_summarise(values, designs), "n_unconverged": n_unconverged}
    if FRACTION in axes:
        del columns[FRACTION]
    shape = [len(axis) for axis in axes.values()]
    attributes = {
        "settings": json.dumps({**record, "method": name_of(method)}),
        "seed": seed_attribute(record["seed"]),
    }
    return xr.Dataset(
        {name: (tuple(axes), column.reshape(shape)) for name, column in columns.items()}, record["grid"], attributes
    )
