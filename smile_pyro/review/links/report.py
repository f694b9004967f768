"""One HTML page about the links between sites, which needs nothing but a browser."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from smile_pyro.data import summary
from smile_pyro.formats.files import atomic_write
from smile_pyro.matching.links.conversion import conversion
from smile_pyro.matching.links.groups import PROPOSED, changes
from smile_pyro.matching.links.links import Links
from smile_pyro.review.guarantee import Guarantee
from smile_pyro.review.links.outcomes import site_coverage, with_accepted
from smile_pyro.review.links.questions import pairs_between_groups
from smile_pyro.review.settled import use

FIRST_DAY = (
    "Nobody has answered a question yet, so the probabilities rest on other studies, and groups may be finer "
    "or coarser than you want. The first 25 to 50 rows of the review sheet settle that."
)
_SURE = 0.9
_MOST_GROUPS, _MOST_DOUBTFUL, _MOST_MEMBERS = 5_000, 30, 12


def write_link_report(
    links: Links,
    path: str | os.PathLike[str],
    promise: Guarantee,
    *,
    title: str,
    notes: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write how far each site is linked, the groups in doubt, and which groups each site has."""
    data = links.data
    table = with_accepted(links, promise)
    counts = use(data)
    table = table.assign(use=1.0 if counts is None else counts.to_numpy())
    table["doubt"] = (1 - table["probability"]).where(table["status"] == PROPOSED, 0)
    groups = table.groupby("group", sort=False).agg(
        name=("group_name", "first"), sites=("site", "nunique"), use=("use", "sum"), doubt=("doubt", "max")
    )
    groups = groups.sort_values(["sites", "use"], ascending=False, kind="stable")
    members, sites = table.groupby("group"), list(table["site"].unique())
    quantiles = data.values.set_index("code")
    doubtful = (groups["doubt"] * groups["use"])[groups["doubt"] > 1 - _SURE].nlargest(_MOST_DOUBTFUL).index
    held = pd.crosstab(table["group"], table["site"])[sites].clip(upper=1)
    listed = table[table["group"].isin(groups.index[:_MOST_GROUPS])]
    cells: dict[str, dict[str, list[Any]]] = {}
    for row in listed.itertuples():
        cells.setdefault(row.group, {}).setdefault(row.site, []).append(row)
    near = pairs_between_groups(links).head(_MOST_DOUBTFUL)
    environment = Environment(
        loader=PackageLoader("smile_pyro.review.report"), autoescape=True, undefined=StrictUndefined
    )
    page = environment.get_template("links.html").render(
        title=title,
        notes=notes,
        caveat="" if len(links.model.same) else FIRST_DAY,
        promise=promise if len(data.audits) else None,
        answers=len(data.same),
        sites=sites,
        groups=groups,
        coverage=site_coverage(table, counts),
        has_counts=counts is not None,
        shared=held.T @ held,
        changes=changes(links.data, table).assign(name=lambda rows: rows["group"].map(groups["name"])),
        doubtful=[
            (group, groups["name"][group], _side_by_side(members.get_group(group), quantiles))
            for group in doubtful
        ],
        near=[
            (row.probability, _side_by_side(table.iloc[[row.first, row.second]], quantiles))
            for row in near.itertuples()
        ],
        cells=cells,
        most_groups=_MOST_GROUPS,
        sure=_SURE,
        dataset=summary.as_html(data),
    )
    with atomic_write(path, overwrite=overwrite) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _side_by_side(rows: pd.DataFrame, quantiles: pd.DataFrame) -> list[dict[str, Any]]:
    """Codes with their quantiles, in one unit where they convert to it, and as places from 0 to 100."""
    rows = rows.sort_values("doubt", ascending=False, kind="stable").head(_MOST_MEMBERS).sort_index()
    target = rows["group_unit"].iloc[0]
    factor, shift = np.array([conversion(unit, target) for unit in rows["unit"]]).T
    values = quantiles.reindex(rows["code"]).to_numpy(float)
    values = np.where(np.isnan(factor)[:, None], values, values * factor[:, None] + shift[:, None])
    known = values[~np.isnan(values)]
    low, high = (known.min(), known.max()) if len(known) else (0, 1)
    places = 2 + 96 * (values - low) / ((high - low) or 1)
    return [
        row
        | {"unit": row["unit"] if np.isnan(scale) else target, "numbers": each, "places": place.round(1)}
        | {"has_values": not np.isnan(each[0])}
        for row, scale, each, place in zip(rows.to_dict("records"), factor, values, places, strict=True)
    ]
