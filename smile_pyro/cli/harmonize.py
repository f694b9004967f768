"""``smile-pyro harmonize``."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from tqdm.auto import tqdm

from smile_pyro.cli.folder import check_file
from smile_pyro.cli.terminal import show
from smile_pyro.data.sites.events import open_events
from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write
from smile_pyro.formats.origin import count, warn
from smile_pyro.formats.readers import read_table
from smile_pyro.matching.links.recoding import CROSSWALK_COLUMNS, Recoder

_WRITERS = {".csv": pyarrow.csv.CSVWriter, ".parquet": pyarrow.parquet.ParquetWriter}


def run(options: Namespace) -> None:
    """Recode a hospital's events by a crosswalk, without holding them in memory."""
    path, out = options.crosswalk, options.file
    if out.suffix.lower() not in _WRITERS:
        raise InputError(f"--out must end in .csv or .parquet; it is {out}.")
    if options.events.resolve() in (out.resolve(), *out.resolve().parents):
        raise InputError(f"--out {out} would replace or join the events. Choose another place.")
    check_file(out, options.overwrite)
    crosswalk = read_table(path / "crosswalk.csv" if path.is_dir() else path, CROSSWALK_COLUMNS)
    outcomes = write_recoded(options.events, crosswalk, options.site, out, progress=not options.quiet)
    if not options.quiet:
        show(f"Wrote {describe_outcomes(outcomes)} to {out}")


def write_recoded(
    events: Path, crosswalk: pd.DataFrame, site: str, out: Path, *, progress: bool
) -> Counter[str]:
    """Recode the events batch by batch into `out`, and count the outcomes."""
    with open_events(events, ["code"]) as table, atomic_write(out, overwrite=True) as temporary:
        recoder = Recoder(crosswalk, site, table.origin)
        batches = _recoded(table.batches(), recoder)
        first = next(batches)
        with (
            _WRITERS[out.suffix.lower()](str(temporary), first.schema) as writer,
            tqdm(unit=" rows", unit_scale=True, delay=2, disable=not progress) as bar,
        ):
            writer.write_table(first)
            for batch in batches:
                writer.write_table(batch)
                bar.update(len(batch))
    recoder.note_outcomes()
    warn(table.origin.notes)
    return recoder.outcomes


def describe_outcomes(outcomes: Counter[str]) -> str:
    """Such as "12 rows (9 placed, 3 converted)"."""
    parts = ", ".join(f"{number:,} {name}" for name, number in outcomes.most_common())
    return f"{count(outcomes.total(), 'row')} ({parts or 'none'})"


def _recoded(batches: Iterator[pa.Table], recoder: Recoder) -> Iterator[pa.Table]:
    for batch in batches:  # Arrow's types keep every other column exactly as it was, in every batch alike.
        recoded = recoder.recode(batch.to_pandas(types_mapper=pd.ArrowDtype))
        yield pa.Table.from_pandas(recoded, preserve_index=False).replace_schema_metadata()
