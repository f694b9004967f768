"""Describe a dataset in a terminal and in a notebook."""

import os
from collections.abc import Callable
from html import escape

import numpy as np
import pandas as pd

from smile_pyro.data.checks.reviews import RECORD_COLUMNS
from smile_pyro.data.checks.sites import SITE_COLUMNS
from smile_pyro.data.checks.tables import COLUMNS
from smile_pyro.data.contents import Contents
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import positions
from smile_pyro.formats.origin import count, redact

__all__ = ["as_html", "as_plain_text", "headline"]


def headline(data: Contents) -> str:
    """Give the size of a dataset in a few words."""
    size = f"{count(len(data.codes), 'code')} in {count(len(data.sources), 'source')}"
    return size if data.vocabulary is None else f"{size}, against {count(len(data.vocabulary), 'concept')}"


def as_plain_text(data: Contents) -> str:
    """Describe the sources, their overlaps, the tables and the notes."""
    parts = [headline(data)]
    for title, table in _sources(data).items():
        parts.append(f"{title}\n{table.to_string()}")
    parts.append("\n".join(f"{name:<11} {content}" for name, content in _tables(data).items()))
    notes = _notes(data, str)
    parts.append("\n- ".join(["Notes", *notes]) if notes else "Nothing was set aside or looks suspicious.")
    # A control character in a user's text could otherwise drive the terminal.
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in "\n\n".join(parts))


def as_html(data: Contents, show: Callable[[str], str] = redact) -> str:
    """Give the content of `as_plain_text` as escaped HTML, by default with notes that are fit to pass on."""
    tables = "".join(f"<p>{title}</p>{table.to_html(border=0)}" for title, table in _sources(data).items())
    contents = "".join(f"<li><b>{name}</b>: {escape(text)}</li>" for name, text in _tables(data).items())
    notes = "".join(f"<li>{escape(note)}</li>" for note in _notes(data, show))
    return (
        f"<div><p><b>Dataset</b>: {headline(data)}</p>{tables}<ul>{contents}</ul>"
        f"{f'<p>Notes</p><ul>{notes}</ul>' if notes else ''}</div>"
    )


def _sources(data: Contents) -> dict[str, pd.DataFrame]:
    names = list(data.sources)
    held = np.zeros((len(names), len(data.codes)), dtype=bool)
    for row, table in zip(held, data.sources.values(), strict=True):
        row[positions(data.codes, table.index)] = True
    sizes = {
        "codes": held.sum(axis=1),
        "width": [table.shape[1] for table in data.sources.values()],
        "in no other": (held & (held.sum(axis=0) == 1)).sum(axis=1),
        "anchored": held[:, positions(data.codes, data.anchors.index)].sum(axis=1),
    }
    tables = {"Sources": pd.DataFrame(sizes, index=names)}
    if len(names) > 1:
        shared = [(held & row).sum(axis=1) for row in held]
        tables["Overlaps (shared codes)"] = pd.DataFrame(shared, index=names, columns=names)
    return {title: table.map("{:,}".format) for title, table in tables.items()}


def _tables(data: Contents) -> dict[str, str]:
    lines = {name: "none" for name in COLUMNS if name not in RECORD_COLUMNS | SITE_COLUMNS}
    described, sizes = (data.features["description"] != "").sum(), data.features["category"].value_counts()
    if described:
        lines["features"] = count(described, "description")
    if any(sizes.index):
        shown = ", ".join(f"{name or '(none)'} {size:,}" for name, size in sizes.iloc[:8].items())
        more = f" and {len(sizes) - 8:,} more" if len(sizes) > 8 else ""
        lines["features"] = f"{count(described, 'description')}; categories: {shown}{more}"
    if len(data.anchors):
        members = data.anchors.value_counts()
        lines["anchors"] = (
            f"{count(len(data.anchors), 'code')} in {count(len(members), 'cluster')} of {members.min():,} to "
            f"{members.max():,}; {count(len(data.codes) - len(data.anchors), 'code')} unanchored"
        )
    if len(data.prior):
        codes, clusters = data.prior[["code", "cluster"]].nunique()
        lines["prior"] = f"{count(codes, 'code')} over {count(clusters, 'cluster')}"
    if len(data.candidates):
        lines["candidates"] = count(len(data.candidates), "pair")
    for name, pairs in (("similar", data.similar), ("related", data.related)):
        if len(pairs):
            negative = (pairs["label"] == 0).sum()
            labels = f"{len(pairs) - negative:,} positive, {negative:,} negative"
            labels = labels if negative else "all positive, so the fit draws negatives"
            lines[name] = f"{count(len(pairs), 'pair')}: {labels}"
            if "relation" in pairs:
                lines[name] += f"; {count(pairs['relation'].nunique(), 'relation')}"
    if len(data.unmatched):
        lines["unmatched"] = f"{count(len(data.unmatched), 'code')} reviewed and found to have no match"
    if len(data.decisions):
        lines["reviews"] = (
            f"decisions on {count(data.decisions['code'].nunique(), 'code')}; "
            f"{count(data.audits['audit'].nunique(), 'audit')}"
        )
    if "site" in data.features:
        held = data.features["site"].value_counts(sort=False)
        lines["sites"] = ", ".join(f"{name or '(none)'} {size:,}" for name, size in held.items())
    for name, noun in (("values", "code"), ("same", "answer"), ("groups", "code")):
        if len(table := getattr(data, name)):
            lines[name] = count(len(table), noun)
    if data.vocabulary is not None:
        parts = {
            "concept": data.vocabulary,
            "name": data.vocabulary.names,
            "parent link": data.vocabulary.parents,
        }
        lines["vocabulary"] = ", ".join(count(len(table), noun) for noun, table in parts.items())
    if data.encoder is not None:
        lines["text model"] = os.path.basename(data.encoder.text_model or "none")
    return lines


def _notes(data: Contents, show: Callable[[str], str]) -> list[str]:
    notes = [show(note) for note in data.notes]
    try:
        data.check_linked()
    except InputError as error:
        notes.append(str(error))
    return notes
