"""Random spike trains come back from every layout, or a question does. Other spikes never do."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import RATE, WRITERS

import kinising_ppl as kp

pytestmark = pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")


@st.composite
def spike_trains(draw):
    """Few units and few spikes, since small files are the ones that resemble one another."""
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_units = draw(st.integers(2, 6))
    most = draw(st.sampled_from([3, 5, 40]))
    sizes = np.full(n_units, most) if draw(st.booleans()) else generator.integers(2, most + 1, n_units)
    return [np.sort(generator.choice(np.arange(1, 9 * RATE), size, replace=False)) / RATE for size in sizes]


def check(name, trains):
    """Returns whether there was a question."""
    writer, is_named = WRITERS[name]
    asked = False
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        answers = writer(path, trains) or {}
        try:
            recording = kp.read_recording(path, bin_width=0.01)
        except kp.InputError as question:
            assert not is_named and any(f"{option}=" in str(question) for option in answers), question
            recording = kp.read_recording(path, bin_width=0.01, **answers)
            asked = True
    found = list(recording.spike_trains().values())
    assert [len(train) for train in found] == [len(train) for train in trains], recording.notes
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(trains), rtol=0, atol=1e-9)
    for unit, train in enumerate(trains):
        active = np.round(recording.row_times[recording.values[:, unit] == 1] / 0.01)
        assert set(active) == set(np.round(train * RATE) // (RATE // 100))
    return asked


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15)
@given(trains=spike_trains())
def test_spikes_come_back_or_a_question_does(name, trains):
    check(name, trains)


def test_ordinary_files_are_asked_only_what_they_do_not_say():
    generator = np.random.default_rng(0)
    trains = [np.unique(generator.integers(1, 9 * RATE, size)) / RATE for size in (90, 30, 55, 70, 12, 41)]
    assert {name for name in WRITERS if check(name, trains)} == {
        "bare columns of samples.txt",
        "numbered lines.txt",
        "padded with zeros.mat",
        "cells.mat",
        "an array for each unit.npz",
        "nested.mat",
    }
