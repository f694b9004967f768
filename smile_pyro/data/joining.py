"""Several sites' summaries as the tables of one study, in which a code is ``SITE:CODE``."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from smile_pyro.data.contents import Contents
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import quote

_SITE_NAME = re.compile(r"[^\W_][\w .-]{0,49}(?<![ .])")
_RESERVED = ("ngrams", "text")  # the sources that are made from the names
_CARRIED = ("values", "anchors", "prior", "candidates", "similar", "related", "unmatched", "same", "groups")


def check_site_name(name: Any, argument: str) -> None:
    """Refuse a name that could not start a code and name a file."""
    if not isinstance(name, str) or not _SITE_NAME.fullmatch(name) or name.lower() in _RESERVED:
        raise InputError(
            f"{argument}: {quote(name)} cannot name a site. Give up to 50 letters, digits, spaces, hyphens "
            f"or points, such as 'north', and neither {' nor '.join(map(repr, _RESERVED))}."
        )


def has_sites(data: Contents) -> bool:
    """Whether the codes are of at least two sites, and so are to be linked."""
    return "site" in data.features and data.features["site"].nunique() > 1


def local_codes(features: pd.DataFrame) -> list[str]:
    """Each code as its own site writes it."""
    return [code.removeprefix(f"{site}:") for code, site in features["site"].items()]


def listed_sites(sites: Any) -> list[tuple[str | None, Any]]:
    """The argument of ``Dataset.from_sites`` as pairs of a name, if one was given, and a site."""
    if isinstance(sites, Mapping):
        return list(sites.items())
    if isinstance(sites, str | os.PathLike | pd.DataFrame) or not isinstance(sites, Iterable):
        raise InputError('sites must be a list of summaries or their folders, such as ["north/", "south/"].')
    return [(None, site) for site in sites]


def join_sites(sites: Iterable[tuple[str | None, Contents]]) -> dict[str, Any]:
    """The arguments of a dataset that holds all these summaries, less the sources made from names."""
    sources: dict[str, pd.DataFrame] = {}
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in ("features", *_CARRIED)}
    taken: set[str] = set()
    for number, (name, data) in enumerate(sites, 1):
        site = _site_of_each_code(name, data, f"sites, number {number}")
        own = list(site.unique())
        if twice := [each for each in own if each.lower() in taken]:
            raise InputError(
                f"sites: two are named {quote(twice[0])}. Give each site once, under its own name."
            )
        taken.update(each.lower() for each in own)
        joined = _joined_codes(site)
        parts["features"].append(data.features.assign(site=site).rename(index=joined).reset_index())
        for source, table in data.sources.items():
            if not (data.encoder and source in data.encoder.sources):
                is_shared_name = len(own) == 1 and source != own[0]
                sources[f"{own[0]}-{source}" if is_shared_name else source] = table.rename(index=joined)
        for table_name in _CARRIED:
            if len(table := getattr(data, table_name)):
                table = table.reset_index(drop=table_name != "anchors")
                ends = table.columns.intersection(["code", "code1", "code2"])
                parts[table_name].append(table.assign(**{end: table[end].map(joined) for end in ends}))
    if len(taken) < 2:
        raise InputError(
            f"sites: linking needs at least two sites, and there is {'one' if taken else 'none'}."
        )
    tables = {name: pd.concat(each, ignore_index=True) for name, each in parts.items() if each}
    return {"sources": sources, **tables}


def _site_of_each_code(name: str | None, data: Contents, argument: str) -> pd.Series:
    site = data.features.get("site") if name is None else pd.Series(name, data.codes)
    if site is None or (site == "").any():
        raise InputError(
            f"{argument}: its features do not give every code a site. Add the column site, or give a dict "
            'by name, such as {"north": "north/"}.'
        )
    for each in site.unique():
        check_site_name(each, argument)
    return site


def _joined_codes(site: pd.Series) -> dict[str, str]:
    """Put each code's site before it, unless all of them have it already."""
    if all(code.startswith(f"{name}:") for code, name in site.items()):
        return {code: code for code in site.index}
    return {code: f"{name}:{code}" for code, name in site.items()}
