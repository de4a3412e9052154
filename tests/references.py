"""Slow, plain answers that share no code with the package, and what else the tests have in common."""

import itertools

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.special import logsumexp

import kinising_ppl as kp
from kinising_ppl.cli.app import main


def log_joint(network, paths, inputs=None):
    """log P of complete `(..., time, N)` paths."""
    fields = paths[..., :-1, :] @ network.couplings.detach().numpy().T + network.biases.detach().numpy()
    if inputs is not None:
        fields = fields + np.asarray(inputs)[1:] @ network.input_weights.detach().numpy().T
    return -np.logaddexp(0, -2 * fields * paths[..., 1:, :]).sum((-2, -1)) - paths.shape[-1] * np.log(2)


def completions(observed):
    """Every way to fill in the NaN."""
    observed = np.asarray(observed, dtype=float)
    gaps = np.isnan(observed)
    paths = np.repeat(observed[None], 2 ** gaps.sum(), axis=0)
    paths[:, gaps] = list(itertools.product([-1.0, 1.0], repeat=gaps.sum()))
    return paths


def sum_over_paths(network, observed, inputs=None):
    """The magnetization and log evidence of one trial."""
    paths = completions(observed)
    logs = log_joint(network, paths, inputs)
    return np.tensordot(np.exp(logs - logsumexp(logs)), paths, 1), logsumexp(logs)


def with_gaps(spins, share, seed):
    spins = np.asarray(spins).copy()
    spins[np.random.default_rng(seed).random(spins.shape) < share] = np.nan
    return spins


@st.composite
def small_problems(draw):
    """A network, trials of unequal length with at most 12 unseen entries each, and their inputs or None."""
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.integers(1, 4))
    n_hidden, n_inputs = draw(st.integers(0, n)), draw(st.integers(0, 2))
    network = kp.KineticIsing(
        generator.normal(size=(n, n)) * draw(st.sampled_from([0.0, 0.5, 1.5])),
        generator.normal(size=n) * draw(st.booleans()),
        generator.normal(size=(n, n_inputs)) if n_inputs else None,
    )
    lengths = draw(st.lists(st.integers(1, 12 // n), min_size=1, max_size=3))
    share = draw(st.sampled_from([0.0, 0.3]))
    trials = [with_gaps(generator.choice([-1.0, 1.0], (rows, n)), share, generator.integers(99)) for rows in lengths]
    for trial in trials:
        trial[:, n - n_hidden :] = np.nan
    return network, trials, [generator.normal(size=(rows, n_inputs)) for rows in lengths] if n_inputs else None


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def command(arguments):
    """Run `kinising` in this process, and require success."""
    with pytest.raises(SystemExit) as end:
        main(arguments)
    assert end.value.code == 0
