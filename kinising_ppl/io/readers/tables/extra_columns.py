"""The spare columns of a list of spikes. Each is shown not to matter, or is used, or is asked about."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.quality import STANDARD_LABELS, as_label
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column
from kinising_ppl.io.readers.tables.named_columns import as_option
from kinising_ppl.io.spikes import Numbering, number_together

_MANY_VALUES = 200  # more distinct fractions than this are measurements, and not the levels of a condition
_NEARLY_ALL = 0.9
_MOST_SETTINGS = 200  # rows
_LONG_RUN = 20  # spikes; labels that lie over one another in time change every few spikes


@dataclass
class Roles:
    """What the columns of a list of spikes are."""

    time: Column
    unit: list[Column]
    trial: list[Column]
    count: Column | None = None  # the spikes of that unit at that time, which may be 0
    quality: Column | None = None
    left_out: list[Column] = field(default_factory=list)

    def numbering(self, columns: list[Column], what: str) -> Numbering:
        if not columns:
            return np.zeros(len(self.time.cells), dtype=np.int32), ("0",)
        return number_together([column.numbering(what) for column in columns])

    @property
    def units(self) -> Numbering:
        return self.numbering(self.unit, "a unit")

    @property
    def trials(self) -> Numbering:
        return self.numbering(self.trial, "a trial")


def is_fixed_by(codes: np.ndarray, keys: np.ndarray) -> bool:
    """Whether rows with the same key always have the same code."""
    code_of_key = np.zeros(keys.max() + 1, dtype=codes.dtype)
    code_of_key[keys] = codes
    return np.array_equal(code_of_key[keys], codes)


def _is_a_measurement(column: Column) -> bool:
    """Such as an amplitude, a row's number or a remark: values that hardly repeat cannot group rows."""
    if role_of(column.name) == "measure":
        return True
    present = column.distinct_codes(slice(100_000))[~column.missing[:100_000]]
    n_distinct = len(pd.unique(present))
    is_fractional = not are_whole(np.nan_to_num(column.numbers[:100_000]))
    is_sparse_text = np.isnan(column.numbers[:100_000]).all() and column.missing.mean() > 0.5
    share_needed = 0.5 if is_fractional or is_sparse_text else _NEARLY_ALL
    n_single = np.count_nonzero(np.bincount(present) == 1)  # a level of a condition has more spikes than one
    is_continuous = is_fractional and (n_distinct > _MANY_VALUES or n_single > max(n_distinct / 5, _LONG_RUN / 4))
    return bool(n_distinct >= share_needed * len(present) or is_continuous)


def _holds_settings(column: Column) -> bool:
    """Whether a column has text beside the first spikes and nothing below, as an instrument's settings do."""
    filled = np.flatnonzero(~column.missing)
    ends_early = len(filled) > 0 and filled[-1] < min(_MOST_SETTINGS, len(column.missing) / 2)
    return bool(ends_early and role_of(column.name) in (None, "index") and np.isnan(column.numbers[filled]).any())


def _marks_stretches(codes: np.ndarray, times: np.ndarray, trials: np.ndarray) -> bool:
    """Whether the labels follow one another on one clock, as those of a state or a stimulus do."""
    in_order = codes[np.lexsort((times, trials))]
    runs = np.bincount(in_order[np.append(True, in_order[1:] != in_order[:-1])])
    return bool((runs == 1).all() and np.bincount(codes).min() > 1 or (np.bincount(codes) >= _LONG_RUN * runs).all())


def _numbers_start_again(unit: np.ndarray, channel: np.ndarray) -> bool:
    """Whether units are numbered within each channel. Otherwise a unit's spikes may just peak on several channels."""
    lowest = pd.Series(unit).groupby(channel).min()
    return bool((lowest == 0).mean() > 0.5)


def is_a_full_grid(roles: Roles, times: np.ndarray) -> bool:
    """Whether every unit has one row at every time, as in a table of bins that was melted."""
    units, names = roles.units
    moments = pd.MultiIndex.from_arrays([roles.trials[0], times]).factorize()[0]
    return len(times) == (moments.max() + 1) * len(names) == len(pd.unique(moments * len(names) + units))


def _holds_counts(column: Column) -> bool:
    numbers = column.numbers[~column.missing]
    return bool(len(numbers)) and are_whole(numbers) and numbers.min() >= -1


def _question(column: Column, roles: Roles) -> InputError:
    ignore = f"If it does not matter, pass ignore_columns={as_option([column])}."
    as_trial = f"trial_column={as_option([column, *roles.trial])}"
    as_unit = f"unit_column={as_option([column, *roles.unit])}"
    if role_of(column.name) == "channel":
        return InputError(
            f"The same unit occurs with several values of {column.label}. If those are different units, pass "
            f"{as_unit}. {ignore}"
        )
    return InputError(
        f"{column.title} tells rows apart, and its values overlap in time. If times start again with each value, pass "
        f"{as_trial}. If it tells units apart, pass {as_unit}. {ignore}"
    )


def _use_by_name(column: Column, roles: Roles, times: np.ndarray, reading: Reading) -> bool:
    """Take a column whose name says what it is, if its values bear that out."""
    role = role_of(column.name)
    codes = column.distinct_codes()
    units = roles.units[0]
    if role == "channel" and roles.unit and not is_fixed_by(codes, units):
        if reading.options.get("unit_column") is not None or not _numbers_start_again(units, codes):
            raise _question(column, roles)
        roles.unit.insert(0, column)
        reading.note(f"Units are numbered anew for each value of {column.label}, so each is named by both.")
        return True
    if role in ("session", "subject") and not (roles.trial and is_fixed_by(codes, roles.trials[0])):
        if reading.options.get("trial_column") is not None and _marks_stretches(codes, times, roles.trials[0]):
            return False
        same_units = len(pd.unique(codes.astype(np.int64) * (units.max() + 1) + units)) == (codes.max() + 1) * (
            units.max() + 1
        )
        if role == "subject" or not same_units or reading.options.get("trial_column") is not None:
            if _marks_stretches(codes, times, roles.trials[0]) and role == "session":
                return False
            raise _question(column, roles)
        roles.trial.insert(0, column)
        reading.note(f"Each value of {column.label} starts a new trial, with the same units.", loud=True)
        return True
    if roles.count is None and _holds_counts(column):
        has_empty_bins = column.numbers[~column.missing].min() <= 0
        if (
            role == "count"
            and column.numbers[~column.missing].min() <= 1
            or (role is None and has_empty_bins and not is_fixed_by(codes, units) and is_a_full_grid(roles, times))
        ):
            roles.count = column
            return True
    return False


def account_for(spare: list[Column], roles: Roles, times: np.ndarray, reading: Reading) -> None:
    """Move each spare column to its place in `roles`, or raise a question about it."""
    varied = [
        column
        for column in spare
        if role_of(column.name) == "measure"
        or column.distinct_codes().max() > 0
        or role_of(column.name) in ("count", "quality")
    ]
    roles.left_out += [column for column in spare if column not in varied]
    varied.sort(key=lambda column: role_of(column.name) not in ("channel", "session", "subject"))
    for column in varied:
        if role_of(column.name) != "measure" and _use_by_name(column, roles, times, reading):
            continue
        if _holds_settings(column) or _is_a_measurement(column):
            roles.left_out.append(column)
            continue
        codes = column.distinct_codes()
        if is_fixed_by(codes, roles.units[0]):
            labels = {as_label(column.cells[row]) for row in np.unique(codes, return_index=True)[1]}
            if labels & STANDARD_LABELS - {"unsorted"}:
                roles.quality = column
                continue
        elif not (is_fixed_by(codes, roles.trials[0]) or _marks_stretches(codes, times, roles.trials[0])):
            raise _question(column, roles)
        roles.left_out.append(column)
    if roles.left_out:
        reading.note(
            f"Left out {listing(column.label for column in roles.left_out)}, which cannot tell units or trials apart."
        )
