"""Tables and datasets under names and types that netCDF can hold."""

import json
import re
from urllib.parse import quote

import pandas as pd
import xarray as xr

from kinising_ppl.core.errors import InputError

TABLE, TYPED_TABLE = "Table", "TypedTable"


def _is_a_name(label: object) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(r"\w[^/\0]*(?<! )", label))


def with_plain_names(dataset: xr.Dataset) -> xr.Dataset:
    """Names such as "speed (cm/s)" are escaped, and an attribute says what they were."""
    odd = [name for name in {*dataset.variables, *dataset.dims} if not _is_a_name(name)]
    plain = {name: f"_{quote(str(name), safe='')}" for name in odd}
    names = json.dumps({new: old for old, new in plain.items()})
    return dataset.rename(plain).assign_attrs(kinising_names=names) if plain else dataset


def with_own_names(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `with_plain_names`."""
    names = json.loads(dataset.attrs.get("kinising_names", "{}"))
    dataset = dataset.rename(names)
    dataset.attrs.pop("kinising_names", None)
    return dataset


def _is_plain(column: pd.Series) -> bool:
    """Whether it holds NumPy's numbers, or nothing but text."""
    if isinstance(column.dtype, pd.StringDtype) or column.dtype == object:
        return all(isinstance(cell, str) for cell in column)
    return not pd.api.types.is_extension_array_dtype(column) and column.dtype.kind in "biuf"


def _as_text(column: pd.Series) -> tuple[pd.Series, dict[str, object]]:
    """Each cell as JSON, and what it takes to restore the column's type."""
    kind: dict[str, object] = {"dtype": str(column.dtype)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels, of_labels = _as_text(column.cat.categories.to_series())
        kind |= {"labels": labels.tolist(), "of_labels": of_labels, "ordered": bool(column.cat.ordered)}
        column = column.cat.codes
    cells = [None if cell is pd.NA or cell is pd.NaT else cell for cell in column.tolist()]
    return pd.Series([json.dumps(cell, default=str) for cell in cells], dtype=object), kind


def _from_text(texts: list[str], kind: dict) -> pd.Series:
    cells = [json.loads(text) for text in texts]
    if "labels" in kind:
        labels = _from_text(kind["labels"], kind["of_labels"])
        return pd.Series(pd.Categorical.from_codes(cells, labels, kind["ordered"]))
    return pd.Series(cells, dtype=object).astype(kind["dtype"])


def _checked_text(column: pd.Series) -> tuple[pd.Series, dict[str, object]]:
    texts, kind = _as_text(column)
    try:
        is_kept = _from_text(texts.tolist(), kind).equals(column)
    except (TypeError, ValueError):
        is_kept = False
    if not is_kept:
        raise InputError(f"The column {column.name!r} has values that a file cannot hold. Turn them into text first.")
    return texts, kind


def dataset_of(table: pd.DataFrame) -> xr.Dataset:
    """A table whose labels and types netCDF can hold keeps them. In any other, index and columns are numbered."""
    labels = [table.index.name or "index", *table.columns]
    parts = [pd.Series(table.index.get_level_values(k)) for k in range(table.index.nlevels)]
    parts += [column for _, column in table.reset_index(drop=True).items()]
    types = {}
    for k, part in enumerate(parts):
        if not _is_plain(part):
            parts[k], types[f"column_{k}"] = _checked_text(part)
    if all(map(_is_a_name, labels)) and len(set(labels)) == len(labels) and table.index.nlevels == 1 and not types:
        return table.to_xarray().assign_attrs(kind=TABLE, columns=json.dumps(labels[1:]))
    dataset = pd.DataFrame({f"column_{k}": part for k, part in enumerate(parts)}).rename_axis("row").to_xarray()
    names = {"index": table.index.names, "columns": table.columns.tolist(), "levels": table.columns.names}
    attributes = {key: json.dumps(list(each), default=str) for key, each in names.items()}
    return dataset.assign_attrs(kind=TYPED_TABLE if types else TABLE, types=json.dumps(types), **attributes)


def table_of(dataset: xr.Dataset) -> pd.DataFrame:
    """Undo `dataset_of`."""
    table = dataset.to_dataframe()
    for name, kind in json.loads(dataset.attrs.get("types", "{}")).items():
        table[name] = _from_text(table[name].tolist(), kind)
    columns = json.loads(dataset.attrs["columns"])
    if "index" not in dataset.attrs:  # formats 1 and 2 filled an index of several levels up to all combinations
        return (table.dropna(how="all") if table.index.nlevels > 1 else table)[columns]
    index, levels = (json.loads(dataset.attrs[key]) for key in ("index", "levels"))
    table = table[[f"column_{k}" for k in range(len(index) + len(columns))]]
    labels = pd.MultiIndex.from_tuples(columns, names=levels) if len(levels) > 1 else pd.Index(columns, name=levels[0])
    return table.set_index(list(table)[: len(index)]).rename_axis(index).set_axis(labels, axis=1)
