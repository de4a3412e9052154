"""Draws from the user's own sampler, in the form that `sample_couplings` gives."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
import xarray as xr

from kinising_ppl.core import arviz_versions
from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import Numbers, one_of, real_tensor
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.batch import DataBatch
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.seeds import child_seed, resolve_seed, seed_attribute
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.inference.parallel.spin_chain import SpinChain
from kinising_ppl.learning.bayes import reporting, symmetry
from kinising_ppl.learning.bayes.chain_draws import chains_and_draws, draws_of_a_chain
from kinising_ppl.learning.bayes.draws import RESERVED_NAMES, Draws, labelled
from kinising_ppl.learning.bayes.judging import judge_chains
from kinising_ppl.learning.bayes.symmetry import Align
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.network import Network
from kinising_ppl.models.problem import bind

Groups = Sequence[AnyData] | Mapping[str, AnyData] | DataBatch


class _Group(NamedTuple):
    """One group's draws, ArviZ's groups for it, and their attributes."""

    draws: Draws
    found: dict[str, xr.Dataset]
    attributes: dict[str, object]


def _with_hidden(networks: Network, data: AnyData, inputs: Inputs | None) -> Network:
    """The networks, with every spin hidden that the data never shows."""
    shown = as_data(data, inputs, networks.family).ever_seen
    is_seen = np.isin(np.arange(networks.n_spins), np.setdiff1d(np.flatnonzero(shown), networks.hidden))
    n_hidden = int(np.argmax(is_seen[::-1]))
    return networks.replace(n_hidden=n_hidden, also_hidden=np.flatnonzero(~is_seen[: len(is_seen) - n_hidden]))


def _in_bins(networks: Network, matrices: np.ndarray, data: AnyData, inputs: Inputs | None, seed: int) -> _Group:
    trials = Recording(cast(SpinData, data), inputs=inputs).as_trials()
    first = networks.replace(**Parameters(matrices[0, 0]).blocks())
    likelihood = likelihood_of(bind(first, trials).trials, None, Specification(input_units="given"))
    draws = reporting.as_networks(likelihood.design, matrices, with_biases=bool(networks.biases.any()))
    found = reporting.groups_of(likelihood, {"posterior": draws}, None, seed)
    return _Group(draws, found, reporting.attributes_of(likelihood))


def _in_time(networks: ContinuousNetwork, draws: Draws, data: TimedData, seed: int) -> _Group:
    first = networks.member((0,) * len(networks.batch_shape))
    first = first.replace(names=first.check_columns(data))
    return _Group(
        draws, reporting.groups_in_time(first, {"posterior": draws}, data, seed), reporting.attributes_in_time(first)
    )


def _data_by_group(data: AnyData | Groups, shape: tuple[int, ...]) -> dict[object, AnyData]:
    if not shape:
        return {0: cast(AnyData, data)}
    items = data.numpy().ravel() if isinstance(data, DataBatch) else data
    named = (
        dict(items)
        if isinstance(items, Mapping)
        else dict(enumerate(cast(Sequence[AnyData], items)))
        if hasattr(items, "__len__")
        else {}
    )
    if len(named) != math.prod(shape):
        raise InputError(
            f"The networks have {math.prod(shape)} groups after (chain, draw), so the data must be a list or a dict "
            f"with one data set for each, but has {len(named)}."
        )
    return cast(dict[object, AnyData], named)


def _joined(groups: dict[object, _Group], by: str) -> dict[str, xr.Dataset]:
    """Parameters get an axis of groups. Trials are laid end to end, and each says whose it is."""
    labels = xr.DataArray(list(groups), dims="group", name="group")
    parts = [each.found for each in groups.values()]
    found = {
        "posterior": xr.concat([part["posterior"] for part in parts], labels, join="exact").transpose(
            "chain", "draw", ...
        )
    }
    owners = np.repeat(labels.values, [part["observed_data"].sizes["trial"] for part in parts])
    for name in ("observed_data", "posterior_predictive", "log_likelihood"):
        if all(name in part for part in parts):
            pieces = [part[name] for part in parts]
            pieces = list(
                xr.align(*pieces, join="inner", exclude=("trial", "time", "unit"))
            )  # each is thinned by its size
            found[name] = xr.concat(pieces, "trial", join="outer").assign_coords(
                trial=np.arange(len(owners)), group_of_trial=("trial", owners)
            )
    if by == "group" and "log_likelihood" in found:
        totals = [part["log_likelihood"].sum("trial") for part in parts]
        found["log_likelihood"] = xr.concat(totals, labels).transpose("chain", "draw", ...)
    return found


def to_arviz(
    networks: Network | SpinChain,
    recording: AnyData | Groups | None = None,
    align: Align = None,
    *,
    data: AnyData | Groups | None = None,
    inputs: Inputs | None = None,
    others: Mapping[str, Numbers] | None = None,
    by: str = "trial",
    seed: int | None = None,
) -> ArviZData:
    """Align a batch of networks of any family, and add the log likelihood and simulated data.

    The result serves ArviZ. Without groups it serves `predictive_check`, `hidden_posterior`, `align` and
    `plot.couplings` too.

    Args:
        networks: with batch axes `(chain, draw)`, `(draw,)` for one chain, or `(chain, draw, group)`. Several axes of
            groups count as one. Spins that the data lacks are hidden. The `(draw, 1)` of `Predictive` is one chain.
            A `SpinChain` has the axes `(chain, draw)`, and then one for any trials. Its draws are not aligned.
        recording: the data that they were drawn for. With groups, it is a list with a data set for each, or a dict,
            whose keys name them. Groups may differ in their trials.
        align: by default, a draw's hidden spins are reordered and flipped unless that breaks a constant or a sign that
            all draws share. True always does so, `"signs"` only flips, and False leaves the draws alone. All groups
            of a draw move together.
        data: another name for `recording`.
        inputs: its stimulus, unless the recording has one.
        others: further sites to keep, each with the axes of chains and draws first. They are not aligned.
        by: whether the log likelihood, and so `az.loo`, has an entry for each `"trial"` or each `"group"`.
        seed: for the simulated data; fresh by default.

    Examples:
        >>> truth = kp.KineticIsing.random(3, n_hidden=1, seed=0)
        >>> noise = np.random.default_rng(0).normal(0, 0.01, (2, 100, 3, 3))
        >>> networks = truth.replace(couplings=truth.couplings.numpy() + noise)
        >>> kp.to_arviz(networks, truth.simulate(20, n_trials=5, seed=0), seed=0).log_likelihood["spins"].shape
        (2, 100, 5)
    """
    if not isinstance(networks, Network | SpinChain) or not networks.batch_shape:
        raise InputError(
            f"to_arviz takes a network with batch axes (chain, draw), but got {networks!r:.80}. Build one from "
            "the couplings of mcmc.get_samples(group_by_chain=True)."
        )
    given = data if recording is None else recording
    if given is None or (data is not None and recording is not None):
        raise InputError("to_arviz needs the data that the networks were drawn for, once.")
    seed = resolve_seed(seed)
    if isinstance(networks, SpinChain):
        return draws_of_a_chain(networks, cast(Numbers, given), others or {}, seed)
    batch = networks.batch_shape
    shape = chains_and_draws(batch)
    data_sets = _data_by_group(given, batch[2:])
    one_of("by", by, ("trial", "group") if batch[2:] else ("trial",))
    each_hiding = [_with_hidden(networks, data_set, inputs) for data_set in data_sets.values()]
    hidden = np.array(sorted(set.intersection(*(set(hiding.hidden) for hiding in each_hiding))), dtype=np.int64)
    matrices = networks._parameters().matrix.reshape(math.prod(shape), len(data_sets), networks.n_spins, -1)
    orders, signs = symmetry.relabellings(matrices, hidden, align)
    matrices = symmetry.aligned(matrices, orders, signs).reshape(*shape, *matrices.shape[1:])

    groups = {}
    for k, ((name, data_set), group_networks) in enumerate(zip(data_sets.items(), each_hiding, strict=True)):
        group_seed = child_seed(seed, "group", k) if k else seed
        if isinstance(group_networks, ContinuousNetwork):
            blocks = Parameters(matrices[:, :, k]).blocks()
            for block, tensor in group_networks.broadcast_blocks().items():
                values = to_numpy(tensor).reshape(len(orders), len(data_sets), -1)[:, k]
                if block not in blocks:  # a rate, or a noise for each spin
                    values = values[:, 0] if block == "rate" else np.take_along_axis(values, orders, 1)
                    blocks[block] = values.reshape(*shape, *values.shape[1:])
            draws = {block: torch.tensor(values) for block, values in blocks.items()}
            groups[name] = _in_time(
                group_networks, draws, cast(TimedData, as_data(data_set, inputs, networks.family)), group_seed
            )
        else:
            groups[name] = _in_bins(group_networks, matrices[:, :, k], data_set, inputs, group_seed)
    first = next(iter(groups.values()))
    all_draws = {
        f"{block} {k}": values for k, each in enumerate(groups.values()) for block, values in each.draws.items()
    }
    varying = {name: values * (values != values[0, 0]).any(1).any(0) for name, values in all_draws.items()}
    r_hat, problems = judge_chains(varying, 0, has_hidden=len(hidden) > 0)
    found = _joined(groups, by) if batch[2:] else first.found
    for name, sites in (others or {}).items():
        tensor = real_tensor(name, sites).detach()
        if name in (*RESERVED_NAMES, *first.draws) or tuple(tensor.shape[: len(batch[:2])]) != batch[:2]:
            raise InputError(f"{name} in others needs a name of its own and the batch axes {batch[:2]} first.")
        found["posterior"] = found["posterior"].merge(
            labelled({name: tensor.reshape(*shape, *tensor.shape[len(batch[:2]) :])}, [])
        )
    for problem in problems:
        warn(problem)
    attributes = {"method": "own", "r_hat": r_hat, **first.attributes, **reporting.verdict_on(problems)}
    return arviz_versions.to_arviz(found, attributes | {"seed": seed_attribute(seed)})
