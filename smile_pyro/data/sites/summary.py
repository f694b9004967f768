"""What may leave a hospital: its codes' names, units, patient counts, value quantiles and co-occurrence."""

import os
import warnings
from numbers import Integral

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from tqdm.auto import tqdm

from smile_pyro.data.checks.sites import QUANTILES
from smile_pyro.data.dataset import Dataset, build_sites
from smile_pyro.data.embedders.cooccurrence import embed_cooccurrence
from smile_pyro.data.joining import check_site_name
from smile_pyro.data.sites.cooccurrence import count_patients
from smile_pyro.data.sites.events import Events, as_text, open_events
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.origin import Origin, count
from smile_pyro.threads import one_blas_thread

__all__ = ["summarize_site"]

_WINDOW = 30 * 24 * 3600  # seconds; with `time`, a record is a patient's events in one such period
_PATIENTS_PER_CODE = 2_000  # sampled for a code's name, unit and quantiles
_COOCCURRENCE_ROWS = 5_000_000  # of a longer table, whole patients are sampled to about this many rows
_WIDTH = 100


def summarize_site(
    events: pd.DataFrame | str | os.PathLike[str], site: str, *, min_patients: int = 11, progress: bool = True
) -> Dataset:
    """Reduce a hospital's events to aggregates, for `write_study` to save and `from_sites` to join.

    Every name, unit, count, quantile and co-occurrence that is kept rests on at least `min_patients`
    patients. No identifier, time, lowest or highest value is kept. This is small-cell suppression, not
    differential privacy: names are kept as they are written, and two summaries of overlapping patients can be
    compared. The table is streamed, and need not fit in memory.

    Parameters
    ----------
    events
        A DataFrame; a CSV, TSV or Parquet file, or a folder of them; or a MEDS folder. It has the columns
        ``patient`` (or ``subject_id``) and ``code``, and optionally ``description``, ``unit`` and ``value``
        (or ``numeric_value``). Codes co-occur if they share a ``record``; failing that, a 30-day period of
        one patient's ``time``; failing that, a patient.
    site
        The hospital's name in the study.
    min_patients
        The fewest patients that a released figure may rest on.
    progress
        Show a bar once the work has taken two seconds.

    Returns
    -------
    Dataset
        ``features`` has each code's ``description``, ``unit``, ``site`` and ``count`` of patients. ``values``
        has the quantiles of one value per patient, in that unit. The source `site` embeds the co-occurrence.
        ``notes`` say what was withheld, and name no withheld code.
    """
    check_site_name(site, "site")
    if isinstance(min_patients, bool) or not isinstance(min_patients, Integral) or min_patients < 1:
        raise InputError(f"min_patients must be a whole number of at least 1; it is {min_patients!r}.")
    least, shape = int(min_patients), "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with (
        open_events(events, ["patient", "code"]) as table,
        tqdm(total=5.0, desc="Summarizing", bar_format=shape, delay=2, disable=not progress) as bar,
    ):
        codes = _common_codes(table, least, bar)
        labels, values = _describe(table, codes, least, bar)
        source = _cooccurrence(table, codes, least, bar)
        bar.update(1)
    features = pd.concat([codes[["code", "count"]], labels], axis=1).assign(site=site)
    if (features["description"] == "").all():
        if source is None:
            raise table.origin.error(
                "it has no descriptions, and no codes that enough patients have together, so nothing could "
                "link its codes. Add the column description."
            )
        table.origin.note(
            "it has no descriptions, so its codes can be linked only by their use, given some known links. "
            "Add the column description; for standard codes, it may repeat the code."
        )
    sources = {} if source is None else {site: source}
    return build_sites(features, {"text_model": None}, sources, table.origin.notes, values=values)


def _rows(events: Events) -> str:
    """The SQL for the table's rows, with a hash in place of the patient and NULL for a blank."""
    patient, code = events.column("patient"), f"CAST({events.column('code')} AS VARCHAR)"
    if events.types[events.columns["patient"]] == "VARCHAR":
        patient = f"nullif(trim({patient}), '')"
    hashed = f"CASE WHEN {patient} IS NOT NULL THEN {_hashed(events, 'patient', patient)} END"
    return f"(SELECT *, {code} AS _code, {hashed} AS _patient FROM given)"


def _hashed(events: Events, column: str, cell: str) -> str:
    """The SQL for a hash of a column's `cell`.

    DuckDB's hash often collides for texts that differ only in bytes 8, 16 and so on. A copy that is shifted
    by four bytes tells them apart.
    """
    is_text = events.types.get(events.columns.get(column)) == "VARCHAR"
    return f"hash({cell}, concat('    ', {cell}))" if is_text else f"hash({cell})"


def _is_unread(parsed: str, column: str) -> str:
    """The SQL for whether a cell is filled but could not be `parsed`. No other is turned into text."""
    return f"CASE WHEN {parsed} IS NULL THEN {as_text(column)} != '' ELSE false END"


def _common_codes(events: Events, least: int, bar: tqdm) -> pd.DataFrame:
    """``code, count, rows`` of the codes that may be released. They become DuckDB's table ``common``."""
    query = f"""SELECT _code AS code, count(DISTINCT _patient) AS count, count(_patient) AS rows,
        count(*) AS total FROM {_rows(events)} GROUP BY _code ORDER BY _code"""
    codes = events.run(query, bar).df()
    total, origin = codes["total"].sum(), events.origin
    codes = codes[codes["code"].astype(str).fillna("").str.strip() != ""]
    if blank := total - codes["rows"].sum():
        origin.note(f"set aside the rows with no patient or no code, {_share(blank, total)} of all rows.")
    rare = codes["count"] < least
    if rare.all():
        raise origin.error(
            f"no code is used for {count(least, 'patient')} or more, so nothing may be released."
        )
    if rare.any():
        origin.note(
            f"withheld {rare.sum():,} of {count(len(codes), 'code')}, each used for fewer than {least} "
            f"patients. They make up {_share(codes['rows'][rare].sum(), total)} of the rows."
        )
    codes = codes[~rare].reset_index(drop=True)
    events.database.register(
        "common", codes.rename(columns=lambda name: f"_{name}").assign(_number=codes.index)
    )
    return codes


def _describe(
    events: Events, codes: pd.DataFrame, least: int, bar: tqdm
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each code's commonest description and unit, and the quantiles of its values in that unit."""
    value = f"TRY_CAST({events.column('value')} AS DOUBLE)"
    description, unit = events.column("description"), events.column("unit")
    label = f"hash(_number, {_hashed(events, 'description', description)}, {_hashed(events, 'unit', unit)})"
    # DuckDB runs a left join faster than an inner one here. A withheld code has no _count, and no sample.
    sample = f"""{_rows(events)} LEFT JOIN common USING (_code)
        WHERE _patient / 2 ** 64 <= coalesce({max(_PATIENTS_PER_CODE, 4 * least)} / _count, -1)"""
    # A label is a code with one description and unit. Its hash stands for that text in the long table.
    query = f"""CREATE TEMPORARY TABLE labels AS
        SELECT * REPLACE ({as_text("description")} AS description, {as_text("unit")} AS unit)
        FROM (SELECT {label} AS label, _number AS number, {description} AS description, {unit} AS unit,
                bool_or(isfinite({value})) AS has_values,
                bool_or({_is_unread(value, events.column("value"))}) AS has_text
            FROM {sample} GROUP BY 2, 3, 4)"""
    events.run(query, bar)
    # The value of least hash is an arbitrary one of the patient's, whatever the order of the rows.
    query = f"""CREATE TEMPORARY TABLE uses AS SELECT {label} AS label, _patient AS patient,
            arg_min({value}, CASE WHEN isfinite({value}) THEN hash(_patient, {value}) END) AS value
        FROM {sample} GROUP BY 1, 2"""
    events.run(query, bar)
    names = events.database.execute(
        f"""SELECT number, description FROM ({_patients_by("description")})
        WHERE description != '' AND patients >= {least} ORDER BY patients DESC, description"""
    ).df()
    units = events.database.execute(
        f"""SELECT number, unit, drawn FROM ({_patients_by("unit")})
        WHERE patients >= {least} ORDER BY len(drawn) DESC NULLS LAST, patients DESC, unit"""
    ).df()
    described, mixed, worded = events.database.execute(
        """SELECT count_if(described), count_if(units > 1), count_if(worded) FROM (
        SELECT bool_or(description != '') AS described, bool_or(has_text) AS worded,
            count(DISTINCT unit) FILTER (has_values) AS units FROM labels GROUP BY number)"""
    ).fetchone()
    events.database.execute("DROP TABLE uses")
    names, units = (table.drop_duplicates("number").set_index("number") for table in (names, units))
    for number, note in (
        (described - len(names), f"withheld the description of {{}}, as no {least} patients share one."),
        (mixed, "there are several units for {}. The quantiles are of the rows in the commonest."),
        (worded, "some values of {} are not numbers. The quantiles leave those out."),
    ):
        if number:
            events.origin.note(note.format(count(number, "code")))
    listed = codes["code"].map(events.descriptions)
    labels = {
        "description": names["description"].reindex(codes.index).astype(object).fillna(listed),
        "unit": units["unit"].reindex(codes.index),
    }
    drawn = units["drawn"].dropna().sort_index()
    quantiles = {
        code: _inner_quantiles(values)
        for code, values in zip(codes["code"][drawn.index], drawn, strict=True)
        if len(values) >= max(least, 3)
    }
    values = pd.DataFrame.from_dict(quantiles, orient="index", columns=list(QUANTILES))
    return pd.DataFrame(labels, dtype=object).fillna(""), values.rename_axis("code").reset_index()


def _patients_by(text: str) -> str:
    """The SQL for the number of patients, and one value of each, by code and `text`: description or unit.

    Most such texts have one label, whose rows of ``uses`` are already one for each patient. Labels that
    share a hash are left out, as a rare one would be credited with the patients of the others.
    """
    labels = f"""(SELECT *, count(*) OVER (PARTITION BY number, {text}) AS alike FROM labels
        QUALIFY count(*) OVER (PARTITION BY label) = 1)"""
    figures = "count(*) AS patients, list(value) FILTER (value IS NOT NULL) AS drawn"
    return f"""SELECT number, {text}, patients, drawn
        FROM (SELECT label, {figures} FROM uses GROUP BY label) JOIN {labels} USING (label) WHERE alike = 1
        UNION ALL SELECT number, {text}, {figures} FROM (
            SELECT number, {text}, arg_min(value, hash(patient, value)) AS value
            FROM uses JOIN {labels} USING (label) WHERE alike > 1 GROUP BY number, {text}, patient
        ) GROUP BY ALL"""


def _inner_quantiles(values: np.ndarray) -> np.ndarray:
    """The quantiles, kept between the second lowest value and the second highest."""
    values = np.sort(np.asarray(values, float))
    places = np.multiply(list(QUANTILES.values()), len(values) - 1).clip(1, len(values) - 2)
    return np.interp(places, np.arange(len(values)), values)


def _cooccurrence(events: Events, codes: pd.DataFrame, least: int, bar: tqdm) -> pd.DataFrame | None:
    """The embedding of the co-occurrence counts that may be released; None if there are none."""
    share, origin = _COOCCURRENCE_ROWS / codes["rows"].sum(), events.origin
    time = events.column("time")
    if events.types.get(events.columns.get("time")) not in ("TIMESTAMP", "TIMESTAMP_NS", "DATE"):
        time = f"TRY_CAST(CAST({time} AS VARCHAR) AS TIMESTAMP)"
    record = events.column("record") if "record" in events.columns else f"floor(epoch({time}) / {_WINDOW})"
    undated = f"bool_or({_is_unread(record, events.column('time'))})"
    query = f"""CREATE TEMPORARY TABLE records AS
        SELECT _patient AS patient, list(CAST(_number AS INTEGER)) AS codes, {undated} AS undated
        FROM {_rows(events)} JOIN common USING (_code) WHERE _patient / 2 ** 64 <= {share}
        GROUP BY _patient, {_hashed(events, "record", record)} HAVING count(*) > 1 OR {undated}"""
    events.run(query, bar)
    records = pa.table(events.database.table("records").order("patient"))
    if share < 1:
        origin.note(f"co-occurrence was counted on a random {_share(share, 1)} of the patients.")
    if "record" not in events.columns and pc.any(records["undated"]).as_py():
        origin.note(
            "some times are not dates such as 2024-01-31, so each patient's rows with such times were taken "
            "as one record. Give dates, or the column record."
        )
    parts = records["patient"], pc.list_value_length(records["codes"]), pc.list_flatten(records["codes"])
    patient, lengths, listed = (part.to_numpy() for part in parts)
    cells, total = count_patients(patient, lengths, listed, len(codes), least)
    if cells.nnz < total:
        origin.note(
            f"withheld {total - cells.nnz:,} of {count(total, 'co-occurrence count')}, each of fewer than "
            f"{least} patients."
        )
    names = codes["code"].array
    pairs = {"code1": names[cells.row], "code2": names[cells.col], "count": cells.data}
    return _embed(pd.DataFrame(pairs), len(codes), origin)


def _embed(pairs: pd.DataFrame, size: int, origin: Origin) -> pd.DataFrame | None:
    source = None
    with warnings.catch_warnings(), one_blas_thread():  # A second thread would only spin.
        warnings.simplefilter("ignore", InputWarning)  # The note below counts every code that is left out.
        if len(pairs):
            source = embed_cooccurrence(pairs, width=_WIDTH, min_count=1)
    if lost := size - (0 if source is None else len(source)):
        origin.note(f"there is no co-occurrence to embed for {lost:,} of {count(size, 'released code')}.")
    return source


def _share(part: float, whole: float) -> str:
    """A share, rounded so that a small count cannot be worked out from it."""
    return "under 0.1%" if part < 0.001 * whole else f"{part / whole:.1%}"
