"""The same spike trains, written in every layout that is read.

A writer takes a path and one sorted array of seconds for each unit. It returns the options with which a user who knows
the file would answer any question. Units are written in order, so they must come back in order.
"""

import datetime
import gzip
import struct

import h5py
import numpy as np
import pandas as pd
import scipy.io

RATE = 20_000
WRITERS = {}


def writes(name, *, named=False):
    """`named` marks a program's own format, which must be read without any answer."""

    def register(writer):
        WRITERS[name] = (writer, named)
        return writer

    return register


def listed(trains):
    """The unit and the time of each spike, in the order of time."""
    units = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    times = np.concatenate(trains)
    order = np.argsort(times, kind="stable")
    return units[order], times[order]


def cells(entries):
    array = np.empty(len(entries), dtype=object)
    for position, entry in enumerate(entries):
        array[position] = entry
    return array


def padded(trains, padding):
    longest = max(map(len, trains))
    return np.array([np.pad(train, (0, longest - len(train)), constant_values=padding) for train in trains])


def samples(times):
    return np.round(times * RATE).astype(np.int64)


def write_v73(path, variables):
    """MATLAB 7.3, with a list as cells and a dict as a struct."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for field, content in value.items():
                put(inner, field, content)
            return inner
        if isinstance(value, list):
            store = file.require_group("#refs#")
            references = [put(store, f"{len(store)}-{id(value)}", entry).ref for entry in value]
            return group.create_dataset(name, data=np.array(references)[:, None], dtype=h5py.ref_dtype)
        is_text = isinstance(value, str)
        node = group.create_dataset(name, data=np.atleast_2d(np.uint16(list(map(ord, value))) if is_text else value).T)
        node.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)


def new_nwb():
    import pynwb

    return pynwb.NWBFile("test", "test", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))


def save_nwb(path, file):
    import pynwb

    with pynwb.NWBHDF5IO(path, "w") as target:
        target.write(file)


@writes("list.csv")
def _(path, trains):
    units, times = listed(trains)
    amplitudes = np.random.default_rng(0).normal(size=len(units))
    pd.DataFrame({"size": amplitudes, "time": times, "neuron": units, "area": np.where(units, "V1", "V2")}).to_csv(path)


@writes("by unit.csv.gz")
def _(path, trains):
    lines = [f"n{unit};{1000 * time:.2f}".replace(".", ",") for unit, train in enumerate(trains) for time in train]
    path.write_bytes(gzip.compress("\n".join(["cell;time (ms)", *lines]).encode()))


@writes("bare list.txt")
def _(path, trains):
    np.savetxt(path, np.column_stack(listed(trains)))
    return {"layout": "spikes", "unit_column": 0}


@writes("channels.tsv")
def _(path, trains):
    units, times = listed(trains)
    pd.DataFrame({"Channel": 1 + units // 2, "Unit": 1 + units % 2, "Timestamp": times}).to_csv(
        path, sep="\t", index=False
    )
    return {"unit_column": "Channel,Unit"}


@writes("footer.csv")
def _(path, trains):
    rows = [
        f"{'Plate,7' if i == 0 else ','},{t},A1_{u + 11},0.05"
        for i, (u, t) in enumerate(zip(*listed(trains), strict=True))
    ]
    footer = [",,,,", "Well Information,,,,", "Well,A1,A2,A3,A4", "Dose,0,1,10,100"]
    path.write_text("\n".join(["Operator,,Time (s),Electrode,Amplitude(mV)", *rows, *footer]))


@writes("columns.csv")
def _(path, trains):
    pd.DataFrame(padded(trains, np.nan).T).add_prefix("ch_").to_csv(path, index=False)
    return {"layout": "columns"}


@writes("columns without the last cells.tsv")
def _(path, trains):
    text = pd.DataFrame(padded(trains, np.nan).T).add_prefix("ch_").to_csv(sep="\t", index=False)
    path.write_text("\n".join(line.rstrip("\t") for line in text.split("\n")))
    return {"layout": "columns"}


@writes("bare columns of samples.txt")
def _(path, trains):
    np.savetxt(path, padded([samples(train) for train in trains], 0).T, fmt="%d")
    return {"layout": "columns", "sample_rate": RATE}


@writes("columns.xlsx")
def _(path, trains):
    pd.DataFrame(padded(trains, np.nan).T).add_prefix("unit ").to_excel(path, index=False)
    return {"layout": "columns"}


@writes("lines.txt")
def _(path, trains):
    path.write_text("\n".join(" ".join(map(str, train)) for train in trains))
    return {"layout": "rows"}


@writes("named lines.csv")
def _(path, trains):
    path.write_text("\n".join(",".join([f"cell{unit}", *map(str, train)]) for unit, train in enumerate(trains)))
    return {"layout": "rows"}


@writes("numbered lines.txt")
def _(path, trains):
    path.write_text("\n".join("\t".join(map(str, [unit + 1, *samples(train)])) for unit, train in enumerate(trains)))
    return {"layout": "rows", "sample_rate": RATE}


@writes("a file for each unit")
def _(path, trains):
    path.mkdir()
    for unit, train in enumerate(trains):
        np.savetxt(path / f"unit{unit + 8}.txt", train)


@writes("list.npy")
def _(path, trains):
    np.save(path, np.array(listed(trains)[::-1]))
    return {"layout": "spikes", "unit_column": 1}


@writes("padded with nan.npy")
def _(path, trains):
    np.save(path, padded(trains, np.nan))
    return {"layout": "rows"}


@writes("padded with zeros.mat")
def _(path, trains):
    scipy.io.savemat(path, {"S": padded([samples(train) for train in trains], 0).T.astype(float)})
    return {"layout": "columns", "sample_rate": RATE}


@writes("times.npy")
def _(path, trains):
    units, times = listed(trains)
    np.save(path, times)
    np.save(path.with_name("ids.npy"), units)


@writes("brian.npz", named=True)
def _(path, trains):
    np.savez(path, **dict(zip("it", listed(trains), strict=True)))


@writes("an array for each unit.npz")
def _(path, trains):
    np.savez(path, **{f"unit_{unit + 8}": train for unit, train in enumerate(trains)})
    return {"variable": "unit*"}


@writes("cells.mat")
def _(path, trains):
    scipy.io.savemat(path, {"S": cells([samples(train).astype(float) for train in trains])})
    return {"sample_rate": RATE}


@writes("nested.mat")
def _(path, trains):
    scipy.io.savemat(path, {"spikes": cells([cells(trains[i : i + 2]) for i in range(0, len(trains), 2)])})
    return {"axes": "group,unit"}


@writes("structs.mat")
def _(path, trains):
    records = np.array([(train, float(unit)) for unit, train in enumerate(trains)], dtype=[("ts", "O"), ("site", "O")])
    scipy.io.savemat(path, {"neurons": records}, do_compression=True)
    return {"variable": "neurons.ts"}


@writes("counts and times.h5")
def _(path, trains):
    with h5py.File(path, "w") as file:
        file["spikes"] = np.concatenate(trains)
        file["sCount"] = [len(train) for train in trains]
        file["names"] = [f"ch{unit}" for unit in range(len(trains))]
    return {"unit_column": "sCount"}


@writes("asdf.mat", named=True)
def _(path, trains):
    scipy.io.savemat(
        path, {"asdf_raw": cells([*(1.0 + samples(t) for t in trains), 1000 / RATE, [len(trains), 10 * RATE]])}
    )


@writes("asdf2.mat", named=True)
def _(path, trains):
    raster = cells([1.0 + samples(train) for train in trains])
    scipy.io.savemat(path, {"asdf2": {"raster": raster, "binsize": 1000 / RATE, "nbins": 10 * RATE, "expsys": "MEA"}})


@writes("a.spikes.cellinfo.mat", named=True)
def _(path, trains):
    ids = np.arange(len(trains)) + 1.0
    write_v73(path, {"spikes": {"ts": [samples(t) for t in trains], "times": list(trains), "UID": ids, "sr": RATE}})


@writes("fieldtrip.mat", named=True)
def _(path, trains):
    spike = {"label": [f"sig{unit}" for unit in range(len(trains))], "timestamp": [samples(t) for t in trains]}
    write_v73(path, {"spike": spike | {"hdr": {"Fs": RATE / 4, "TimeStampPerSample": 4}}})


@writes("sonata.h5", named=True)
def _(path, trains):
    with h5py.File(path, "w") as file:
        for population, own in (("a", trains[:1]), ("b", trains[1:])):
            units, times = listed(own)
            file[f"spikes/{population}/node_ids"] = units.astype(np.uint64)
            file[f"spikes/{population}/timestamps"] = times if population == "a" else 1000 * times
        file["spikes/a/timestamps"].attrs["units"] = "s"


@writes("sonata.csv", named=True)
def _(path, trains):
    units, times = listed(trains)
    pd.DataFrame({"timestamps": 1000 * times, "population": "v1", "node_ids": units}).to_csv(path, sep=" ", index=False)


@writes("spikes-12-0.gdf", named=True)
def _(path, trains):
    path.write_text("".join(f"{unit + 1}\t{1000 * time:.3f}\t\n" for unit, time in zip(*listed(trains), strict=True)))


@writes("nest 3", named=True)
def _(path, trains):
    path.mkdir()
    for thread in range(3):
        lines = [f"{u + 1}\t{1000 * t:.3f}\n" for u, t in zip(*listed(trains), strict=True) if u % 3 == thread]
        (path / f"spike_recorder-12-{thread}.dat").write_text("# NEST version: 3.8\nsender\ttime_ms\n" + "".join(lines))


@writes("alf", named=True)
def _(path, trains):
    path.mkdir()
    for name, values in zip(("clusters", "times"), listed(trains), strict=True):
        np.save(path / f"_ibl_spikes.{name}.npy", values)


@writes("neurosuite", named=True)
def _(path, trains):
    path.mkdir()
    (path / "a.xml").write_text(
        f"<parameters><acquisitionSystem><samplingRate>{RATE}</samplingRate></acquisitionSystem>"
    )
    for shank, own in ((2, trains[:1]), (10, trains[1:])):
        clusters, times = listed([[0.5], [0.7], *own])  # an artefact and an unsorted spike
        np.savetxt(path / f"a.res.{shank}", samples(times), fmt="%d")
        np.savetxt(path / f"a.clu.{shank}", [len(own) + 2, *clusters], fmt="%d")


@writes("kilosort", named=True)
def _(path, trains):
    path.mkdir()
    units, times = listed(trains)
    np.save(path / "spike_times.npy", samples(times))
    np.save(path / "spike_clusters.npy", units)
    (path / "params.py").write_text(f"sample_rate = {RATE}\n")


@writes("processed.nwb", named=True)
def _(path, trains):
    from pynwb.misc import Units

    file, table = new_nwb(), Units(name="sorted")
    for train in trains:
        table.add_unit(spike_times=train)
    file.create_processing_module("ecephys", "").add(table)
    save_nwb(path, file)


@writes("group.npz", named=True)
def _(path, trains):
    import pynapple

    pynapple.TsGroup(dict(enumerate(map(pynapple.Ts, trains))), time_support=pynapple.IntervalSet(0, 10)).save(
        str(path)
    )


@writes("neuroexplorer.nex", named=True)
def _(path, trains):
    content = struct.pack("<4si256sdiii260x", b"NEX1", 104, b"", RATE, 0, 10 * RATE, len(trains))
    offset = 544 + 208 * len(trains)
    for unit, train in enumerate(trains):
        content += struct.pack("<ii64sii128x", 0, 100, f"unit{unit}".encode(), offset, len(train))
        offset += 4 * len(train)
    path.write_bytes(content + samples(np.concatenate(trains)).astype("<i4").tobytes())
