"""A hospital's event table, wherever it is kept, as a DuckDB view that is read only as it is queried."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd
import pyarrow as pa
from tqdm.auto import tqdm

from smile_pyro.data.sites.columns import event_columns
from smile_pyro.formats.origin import Origin, examples
from smile_pyro.formats.readers import load_table

_PARQUET, _TEXT = (".parquet", ".pq"), (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")
# Every cell is text, and no line is passed over as a title or a comment.
_CSV = {"all_varchar": True, "header": True, "skiprows": 0, "comment": "", "quotechar": '"'}
_MEMORY = "2GB"  # DuckDB keeps what does not fit in a temporary folder


class Events:
    """The view ``given`` of an event table, with the table's own columns.

    Attributes
    ----------
    columns : dict
        The table's name for each of ``patient, code, time, record, description, unit, value`` that it has.
    types : dict
        DuckDB's type of each of the table's columns.
    descriptions : Series
        By code, what a MEDS folder's ``metadata/codes.parquet`` calls it.
    """

    def __init__(self, database: Any, given: Any, origin: Origin, required: Sequence[str]) -> None:
        self.database, self.origin, self.descriptions = database, origin, pd.Series(dtype=str)
        table = database.from_df(given) if isinstance(given, pd.DataFrame) else self._open(Path(given))
        table.create_view("given")
        self.types = dict(zip(table.columns, map(str, table.types), strict=True))
        self.columns = event_columns(table.columns, required, origin)
        if self.types[self.columns["code"]].startswith(("FLOAT", "DOUBLE", "DECIMAL")):
            raise origin.error("code holds decimal numbers, which confuse 250.10 and 250.1. Keep it as text.")

    def column(self, name: str) -> str:
        """The SQL for one of `columns`; NULL if the table lacks it."""
        return identifier(self.columns[name]) if name in self.columns else "NULL"

    def run(self, query: str, bar: tqdm) -> Any:
        """Run a query that reads the table, and move `bar` on by 1 as it goes."""
        start = bar.n
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(self.database.execute, query)
            try:
                while wait([running], timeout=0.5).not_done:
                    bar.update(max(start + self.database.query_progress() / 100 - bar.n, 0))
            except BaseException:  # Ctrl-C would otherwise wait for the query to end.
                self.database.interrupt()
                raise
        bar.update(start + 1 - bar.n)
        return running.result()

    def batches(self) -> Iterator[pa.Table]:
        """The table's rows in their order, in at least one batch."""
        reader = pa.RecordBatchReader.from_stream(self.database.table("given"))
        yield reader.schema.empty_table()
        yield from (pa.Table.from_batches([batch]) for batch in reader)

    def _open(self, path: Path) -> Any:
        path = path.expanduser()
        if not path.exists():
            raise self.origin.error("there is no such file or folder. Check the path.")
        files = [path]
        if path.is_dir():
            self._read_descriptions(path / "metadata" / "codes.parquet")
            root = path / "data" if (path / "data").is_dir() else path
            inside = (file.relative_to(root) for file in sorted(root.rglob("*")) if file.is_file())
            files = [root / file for file in inside if not _is_auxiliary(file)]
        names = [file.name.lower() for file in files]
        patterns = ["".join(f"[{c}]" if c in "*?[" else c for c in str(file.absolute())) for file in files]
        if names and all(name.endswith(_PARQUET) for name in names):
            return self.database.read_parquet(patterns, union_by_name=True)
        if names and all(name.endswith(_TEXT) for name in names):
            return self.database.read_csv(patterns, union_by_name=len(files) > 1, **_CSV)
        raise self.origin.error(
            "events are read from a CSV, TSV or Parquet file, a folder of files of one of those kinds, or a "
            f"MEDS folder; this holds {examples([file.name for file in files], 5) or 'nothing'}."
        )

    def _read_descriptions(self, path: Path) -> None:
        if path.is_file():
            table = load_table(path, ["code"], Origin(f"events ({path})", self.origin.notes))[0]
            if "description" in table:
                self.descriptions = table.drop_duplicates("code").set_index("code")["description"]


@contextmanager
def open_events(given: Any, required: Sequence[str]) -> Iterator[Events]:
    """Open a DataFrame, a file or a folder. DuckDB's errors in the block become an `InputError`."""
    origin = Origin(f"events ({given})" if isinstance(given, str | os.PathLike) else "events")
    if not isinstance(given, pd.DataFrame | str | os.PathLike):
        raise origin.error(f"give a DataFrame, a file or a MEDS folder, not a {type(given).__name__}.")
    with tempfile.TemporaryDirectory() as scratch:
        offline = {"autoinstall_known_extensions": False}
        database = duckdb.connect(config={"memory_limit": _MEMORY, "temp_directory": scratch, **offline})
        try:
            database.execute("SET enable_progress_bar = true; SET enable_progress_bar_print = false")
            yield Events(database, given, origin, required)
        except duckdb.Error as error:
            # The lines after the first may quote a patient's row.
            reason = str(error).strip().partition("\n")[0]
            raise origin.error(
                f"the table cannot be read ({reason}). It needs a header, rows of one length, and UTF-8 text."
            ) from None
        finally:
            database.close()


def identifier(name: str) -> str:
    """Quote a column's name for SQL."""
    return '"{}"'.format(name.replace('"', '""'))


def as_text(expression: str) -> str:
    """The SQL for a value as text without outer spaces, and "" where it is missing."""
    return f"coalesce(trim(CAST({expression} AS VARCHAR)), '')"


def _is_auxiliary(file: Path) -> bool:
    """Hidden files, markers such as ``_SUCCESS``, and MEDS's metadata."""
    return any(part.startswith((".", "_")) or part == "metadata" for part in file.parts)
