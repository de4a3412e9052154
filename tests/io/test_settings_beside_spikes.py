"""Spike lists in which the instrument's settings fill two columns beside the first spikes."""

import numpy as np
import pandas as pd
import pytest

import kinising_ppl as kp

SETTINGS = [
    ("Recording Name", "plate 3"),
    ("Run", ""),
    ("Time", "10/02/2021 14:05:11"),
    ("", ""),
    ("Session Settings", ""),
    ("   Sampling Frequency", "12.5 kHz"),
    ("   Unit", "1"),
    ("   Threshold", "6"),
    *((f"   Filter {number}", "Enabled" if number % 3 else "None") for number in range(30)),
]


@pytest.mark.filterwarnings("ignore:.*shared a bin")
@pytest.mark.parametrize("second_name", ["", "someone"])
@pytest.mark.parametrize("n_spikes", [300, 60_000])
@pytest.mark.parametrize("first_setting", range(3))
def test_they_read_as_the_spikes_alone_do(second_name, n_spikes, first_setting, tmp_path):
    generator = np.random.default_rng(0)
    spikes = pd.DataFrame(
        {
            "Time (s)": np.sort(generator.uniform(0, 60, n_spikes)).round(5),
            "Electrode": generator.choice(["B2_11", "B2_12", "C1_34"], n_spikes),
            "Amplitude(mV)": generator.uniform(0.02, 0.2, n_spikes).round(4),
        }
    )
    spikes.to_csv(tmp_path / "plain.csv", index=False)
    settings = pd.DataFrame(SETTINGS[first_setting:], columns=["Investigator", second_name])
    pd.concat([settings, spikes], axis=1).to_csv(tmp_path / "with_settings.csv", index=False)
    plain, found = (kp.read_recording(tmp_path / f"{name}.csv", bin_width=0.01) for name in ("plain", "with_settings"))
    assert found.names == plain.names == ("B2_11", "B2_12", "C1_34") and len(found.spike_times) == n_spikes
    np.testing.assert_array_equal(found.spike_times, plain.spike_times)
