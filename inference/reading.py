"""The cost of reading and binning spikes. Writes the table of docs/recordings.md."""

import tempfile
from pathlib import Path

import numpy as np
from measure import apart, publish, repeated, run, spread

import kinising_ppl as kp


def read(path: Path) -> np.ndarray:
    return repeated(kp.read_recording, path, bin_width=0.005)


def spikes() -> None:
    rows, generator = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for n in (10**6, 10**7):
            np.save(
                Path(folder, "a.npy"), np.column_stack([generator.integers(0, 300, n), generator.random(n) * n / 3000])
            )
            times, peak = apart(read, Path(folder, "a.npy"))
            rows.append([f"{n:,}", spread(times), f"{peak:.2f}"])
    publish("reading", ["Spikes", "Time", "Peak GB"], rows)


if __name__ == "__main__":
    run(spikes)
