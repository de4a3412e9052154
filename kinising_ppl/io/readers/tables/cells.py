"""What the cells of a table mean: numbers in any common spelling, truth values, gaps and dates."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, one_of
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.missing import codes_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import Numbering, number_labels

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "-", "--", ".", "?", "\\n"})
_TRUTHS = dict.fromkeys(("true", "yes", "wahr", "vrai", "t", "y"), 1.0) | dict.fromkeys(
    ("false", "no", "falsch", "faux", "f", "n"), 0.0
)
_TIDY = str.maketrans(dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("\u200b\ufeff\u200e\u200f", None))
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([., '’]\d{3})+([.,]\d+)?)(e[+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark} '’]\d{{3}})+([^{mark}\d]\d+)?") for mark in ".,"}
_ACCOUNTANTS_MINUS = re.compile(r"\((\.?\d[\d.,]*(?:e[+-]?\d+)?)\)|(\.?\d[\d.,]*(?:e[+-]?\d+)?)-")
_SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]|#{3,}|[+-]?inf")  # stands where a value should
_WHOLE_LABEL = re.compile(r"[+-]?\d{1,15}([.,]0*)?|\d\.\d+e\+\d\d")
_DURATION = re.compile(r"-?(\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?")
_DATE = re.compile(r".*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d:\d\d|[a-z]{3}.*\d{4}$|\d-[a-z]{3}-\d)")


def tidy(cell: str) -> str:
    """A cell's text in one spelling: lower case, plain minus, digits and spaces, and no spreadsheet quoting."""
    text = unicodedata.normalize("NFKC", cell).translate(_TIDY).strip().casefold()
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.strip("'")
    if text[-1:] in (")", "-") and (negative := _ACCOUNTANTS_MINUS.fullmatch(text)):
        return f"-{negative[1] or negative[2]}"
    return text


def is_letter_for_truth(cell: str) -> bool:
    """Whether a cell is y, n, t or f."""
    return len(text := tidy(cell)) == 1 and text in _TRUTHS


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any spelling."""
    return bool(_NUMBER.fullmatch(tidy(cell)))


def is_value(cell: str) -> bool:
    """Whether a cell could be a spin or a time. A single letter could as well be a name, so it does not count."""
    text = tidy(cell)
    if text in MISSING or (text in _TRUTHS and len(text) > 1):
        return True
    return bool(_NUMBER.fullmatch(text) or _DATE.match(text) or _SPREADSHEET_ERROR.fullmatch(text))


def as_name(cell: str) -> str:
    """A name as its author meant it, without the apostrophe that keeps a spreadsheet from running it.

    Spaces around a name are dropped, unless it stands between apostrophes, as `export_csv` writes such a name.
    """
    if protected := re.fullmatch(r"'(\s.*|.*\s'*)'", cell, re.DOTALL):
        return protected[1]
    return re.sub(
        r"^'(?=[=+\-@'])", "", unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").strip()
    )


def warn_of_near_twins(names: Sequence[str], reading: Reading) -> None:
    """Names that may be one name, typed twice, stay apart with a warning."""
    plain = pd.Series([tidy(name).rstrip(".") for name in names], index=names)
    if alike := list(plain.index[plain.duplicated(keep=False)]):
        reading.note(f"The names {listing(alike)} differ only in their spelling, and are read as different.", loud=True)


@dataclass(eq=False)
class Column:
    """One column of a table. `cells` are text, or numbers or dates if the source had types."""

    name: str
    position: int
    cells: np.ndarray | pd.Categorical
    lines: np.ndarray | None
    reading: Reading
    decimal_hint: str | None = None

    @property
    def label(self) -> str:
        """The column, for a message."""
        return f"column {self.name!r}" if self.name else f"column {self.position + 1}"

    @property
    def title(self) -> str:
        """The column, to start a sentence."""
        return f"C{self.label[1:]}"

    def at(self, rows: np.ndarray) -> "Column":
        """Some of its rows."""
        return replace(self, cells=self.cells[rows], lines=None if self.lines is None else self.lines[rows])

    def with_gaps(self) -> "Column":
        """The column with an empty cell in place of each code of `missing=`."""
        texts, numbers = codes_of(self.reading)
        if not texts or self.cells.dtype.kind in "mM":
            return self
        is_a_code = np.isin(self.numbers, numbers)
        if self.cells.dtype.kind != "O":
            return replace(self, cells=np.where(is_a_code, np.nan, self.cells))
        codes, distinct = self._factorised
        is_a_code |= np.array([tidy(cell) in texts for cell in distinct])[codes]
        return replace(self, cells=np.where(is_a_code, "", np.asarray(self.cells, dtype=object)))

    def complaint(self, row: int, expected: str) -> InputError:
        """An error that names the cell."""
        where = f"Row {row}" if self.lines is None else f"Line {self.lines[row]}"
        return InputError(f"{where}, {self.label}: expected {expected}, but got {str(self.cells[row])!r}.")

    @cached_property
    def _factorised(self) -> tuple[np.ndarray, list[str]]:
        """For a column of text: each cell's position among the distinct ones, and those."""
        if isinstance(self.cells, pd.Categorical):
            cells = self.cells.remove_unused_categories()
            return cells.codes, list(cells.categories)
        codes, distinct = pd.factorize(self.cells)
        return codes, list(distinct)

    @cached_property
    def decimal_mark(self) -> str:
        """The decimal mark of a column of text."""
        return self._decimal_mark([text for text in map(tidy, self._factorised[1]) if _NUMBER.fullmatch(text)])

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        if self.cells.dtype.kind in "biuf":
            return self.cells, np.isnan(self.cells)
        if self.cells.dtype.kind in "mM":
            return np.full(len(self.cells), np.nan), np.isnat(self.cells)
        codes, distinct = self._factorised
        texts = [tidy(cell) for cell in distinct]
        mark = self.decimal_mark
        values = np.array(
            [_number(text, mark) if _NUMBER.fullmatch(text) else _TRUTHS.get(text, np.nan) for text in texts]
        )
        if np.isin(np.nan_to_num(values), (-1, 0, 1)).all():
            values = values.astype(np.float32)  # a wide table of spins then takes half the memory
        return values[codes], np.array([text in MISSING for text in texts])[codes]

    def distinct_codes(self, rows: slice = slice(None)) -> np.ndarray:
        """A number for each distinct value, counting from 0. All missing cells share one."""
        if self.cells.dtype.kind != "O":
            return pd.factorize(self.cells[rows], use_na_sentinel=False)[0]
        codes, distinct = self._factorised
        spellings = np.array(["" if text in MISSING else text for text in map(tidy, distinct)], dtype=object)
        return pd.factorize(pd.factorize(spellings)[0][codes[rows]])[0]

    @property
    def numbers(self) -> np.ndarray:
        """The cells as numbers, NaN where missing or not a number."""
        return self._parsed[0]

    @property
    def missing(self) -> np.ndarray:
        """Where a cell is empty or says so."""
        return self._parsed[1]

    @cached_property
    def is_spin(self) -> np.ndarray:
        """Where a cell is -1, 0, 1 or missing."""
        return self.missing | (self.numbers == 1) | (self.numbers == 0) | (self.numbers == -1)

    @cached_property
    def holds_spins(self) -> bool:
        """Whether every cell is -1, 0, 1 or missing."""
        return bool(self.is_spin.all())

    def _decimal_mark(self, numeric: list[str]) -> str:
        if (given := self.reading.get("decimal")) is not None:
            return one_of("decimal", given, (".", ","))
        with_comma = [text for text in numeric if "," in text]
        if not with_comma:
            return "," if any(text.count(".") > 1 for text in numeric) else "."
        if not all(_GROUPED[","].fullmatch(text) for text in with_comma):
            mark = ","
        elif any("." in text or text.count(",") > 1 for text in numeric):
            return "."
        elif self.decimal_hint is None:
            raise InputError(
                f"In {self.label}, {with_comma[0]!r} may be a decimal or thousands. Pass decimal=',' or decimal='.'."
            )
        else:
            mark = self.decimal_hint
        self.reading.note("Commas in numbers are decimal marks.")
        return mark

    def require(self, valid: np.ndarray, expected: str) -> None:
        """Raise for the first cell that is not valid."""
        if not valid.all():
            raise self.complaint(int(np.argmin(valid)), expected)

    def numbering(self, what: str) -> Numbering:
        """The cells as labels, in natural order. If all are whole numbers, 7, 07 and 7.0 are one label."""
        if self.cells.dtype.kind != "O":
            self.require(~self.missing, what)
            return number_labels(self.cells)
        codes, distinct = self._factorised
        labels = np.array([as_name(cell) for cell in distinct], dtype=object)
        self.require((labels != "")[codes], what)
        is_whole = np.array([bool(_WHOLE_LABEL.fullmatch(tidy(label))) for label in labels])
        if all(whole or tidy(label) in MISSING for whole, label in zip(is_whole, labels, strict=True)):
            self.require(is_whole[codes], what)
            labels = np.array([float(tidy(label).replace(",", ".")) for label in labels])
        positions, names = number_labels(labels)
        return positions[codes], names

    @cached_property
    def has_dates(self) -> bool:
        """Whether the cells are dates or times of day."""
        if self.cells.dtype.kind != "O":
            return self.cells.dtype.kind in "mM"
        return bool(np.isnan(self.numbers[0]) and _DATE.match(tidy(self.cells[0])))

    def seconds_from_dates(self) -> np.ndarray:
        """Seconds since the midnight before the earliest date."""
        self.require(~self.missing, "a date or time")
        if self.cells.dtype.kind == "m":
            return self.cells / np.timedelta64(1, "s")
        if self.cells.dtype.kind == "O":
            codes, distinct = self._factorised
            texts = [tidy(cell).replace(",", ".").replace(". ", ", ") for cell in distinct]
            if all(map(_DURATION.fullmatch, texts)):
                self.reading.note(f"{self.title} holds durations or times of day.")
                return (
                    pd.to_timedelta([re.sub(",? (?=\\d+:)", " +", text) for text in texts]).total_seconds().to_numpy()
                )[codes]
        readings = [pd.DatetimeIndex(self.cells)] if self.cells.dtype.kind == "M" else self._date_readings()
        seconds = [((dates - dates.min().normalize()) / pd.Timedelta(1, "s")).to_numpy() for dates in readings]
        even = (
            [i for i, values in enumerate(seconds) if np.ptp(np.diff(np.unique(values)), axis=0) < 1e-6]
            if len(seconds) > 1
            else []
        )
        if len(seconds) > 1 and not np.array_equal(*seconds) and len(even) != 1:
            raise self.complaint(0, "a date that shows which is the day and which the month, such as 2024-02-01")
        chosen = even[0] if len(even) == 1 else 0
        self.reading.note(f"{self.title} holds dates or times of day; times are seconds from the first midnight.")
        return seconds[chosen]

    def _date_readings(self) -> list[pd.DatetimeIndex]:
        texts = pd.Index(
            [re.sub(r"(?<=:\d\d),(?=\d)", ".", unicodedata.normalize("NFKC", cell).strip()) for cell in self.cells]
        )
        readings = [pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)]
        if readings[0].hasnans:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # pandas warns of each guess, and both are tried here
                for form in (None, "mixed"):
                    readings = [
                        pd.to_datetime(texts, dayfirst=first, format=form, errors="coerce", utc=True)
                        for first in (False, True)
                    ]
                    if not all(dates.hasnans for dates in readings):
                        break
        complete = [dates for dates in readings if not dates.hasnans]
        if not complete:
            raise self.complaint(int(np.argmax(readings[0].isna())), "a date or time")
        return complete[:1] if complete[0].equals(complete[-1]) else complete


def _number(text: str, mark: str) -> float:
    grouping = "," if mark == "." else "."
    if grouping in text and not _GROUPED[grouping].fullmatch(text):
        return np.nan
    try:
        return float(re.sub(f"[{grouping} '’]", "", text).replace(",", "."))
    except ValueError:
        return np.nan
