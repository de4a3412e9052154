"""The cost of reading and binning spikes. Writes the table of docs/benchmarks.md."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import apart, publish, repeated, run, spread

import kinising_ppl as kp


def read(path: Path) -> np.ndarray:
    return repeated(kp.read_recording, path, bin_width=0.005)


def spikes() -> None:
    rows, generator = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for n in (10**6, 10**7):
            table = pd.DataFrame({"unit": generator.integers(0, 300, n), "time": generator.random(n) * n / 3000})
            np.save(Path(folder, "a.npy"), table.to_numpy())
            table.to_csv(Path(folder, "a.csv"), index=False, float_format="%.6f")
            row = [f"{n:,}"]
            for name in ("a.npy", "a.csv"):
                times, peak = apart(read, Path(folder, name))
                row += [spread(times), f"{peak:.2f}"]
            rows.append(row)
    publish("reading", ["Spikes", "`.npy`", "Peak GB", "CSV", "Peak GB"], rows)


if __name__ == "__main__":
    run(spikes)
