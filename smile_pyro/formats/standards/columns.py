"""Tell a standard table by its header, and take its columns as text."""

import itertools
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from smile_pyro.formats.origin import Origin
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import column_name
from smile_pyro.formats.readers.splitting import SAMPLE_ROWS
from smile_pyro.formats.readers.streams import decode_lines, reading, unpack

_LONGEST_HEADER = 10_000  # characters


def headers(given: Any, origin: Origin) -> list[dict[str, str]]:
    """The rows that may be the header of a file or DataFrame, as titles may lead it.

    Each gives its column names by their `joined` form.
    """
    return [{joined(name): name for name in names} for names in _first_rows(given, origin)]


def joined(name: str) -> str:
    """Join the words of a column's name: ``source code`` is ``source_code``."""
    return "_".join(name.split())


def is_text(path: str | os.PathLike[str]) -> bool:
    """Tell a file of text from a workbook or Parquet."""
    return Path(path).suffix.lower() not in (".xlsx", ".xlsm", ".parquet", ".pq")


def text_column(table: pd.DataFrame, *names: str) -> pd.Series:
    """The first of these columns that the table has, as trimmed text; blanks if it has none."""
    values = next((table[name].astype(object).fillna("") for name in names if name in table), "")
    return pd.Series(values, table.index, dtype=object).astype(str).str.strip()


def _first_rows(given: Any, origin: Origin) -> list[list[str]]:
    if isinstance(given, pd.DataFrame):
        return [list(map(column_name, [*given.columns, *{"code"} & {given.index.name}]))]
    if not isinstance(given, str | os.PathLike):
        return []
    quiet = Origin(origin.name)  # The file is read again.
    if not is_text(given):
        with reading(given, quiet):
            try:
                return [list(load_table(given, (), quiet)[0])]
            except ValueError:  # Only the columns that are wanted may tell the sheet or its header.
                return []
    with reading(given, quiet) as file, unpack(file, quiet) as stream:
        lines = (line for _, line in decode_lines(stream, quiet, None))
        filled = (line for line in lines if line.strip() and not line.startswith("#"))
        first = list(itertools.islice(filled, SAMPLE_ROWS))
    return [list(map(column_name, re.split("[,;|\t]", line[:_LONGEST_HEADER]))) for line in first]
