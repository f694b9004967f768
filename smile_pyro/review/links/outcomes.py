"""The crosswalk together with what the audit accepts, and how far each site is linked."""

import pandas as pd

from smile_pyro.data.checks.cells import as_probabilities
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import Origin
from smile_pyro.matching.links.groups import ALONE, PROPOSED, REVIEWED
from smile_pyro.matching.links.links import Links
from smile_pyro.review.audit.links import audited_data, open_links
from smile_pyro.review.guarantee import Guarantee, certify

ACCEPTED = "accepted"


def link_guarantee(links: Links, precision: float, confidence: float) -> Guarantee:
    """The links that the audits vouch for. Its ``cluster`` is the code that each is linked to."""
    return certify(audited_data(links.data), open_links(links), precision, confidence)


def with_accepted(links: Links, promise: Guarantee) -> pd.DataFrame:
    """The crosswalk, with the status `ACCEPTED` for both ends of each proposed link that is guaranteed."""
    table = links.crosswalk()
    leads = (links.table["leader"] == table.index) & table["code"].isin(promise.accepted["cluster"])
    accepted = (table["status"] == PROPOSED) & (table["code"].isin(promise.accepted.index) | leads)
    return table.assign(status=table["status"].mask(accepted, ACCEPTED))


def link_outcomes(
    links: Links, min_probability: float | None, precision: float | None, confidence: float
) -> tuple[pd.DataFrame, Guarantee | None]:
    """The crosswalk for an export, in which ``cluster`` is the group, or "" for a doubtful link."""
    if precision is not None and min_probability is not None:
        raise InputError("Give either precision or min_probability, not both.")
    promise = None if precision is None else link_guarantee(links, precision, confidence)
    table = links.crosswalk() if promise is None else with_accepted(links, promise)
    least = 0.5 if min_probability is None else min_probability
    least = as_probabilities(pd.Series([least]), Origin("min_probability"))[0]
    doubtful = (table["status"] == PROPOSED) & ((table["probability"] < least) | (promise is not None))
    doubtful |= table["conflicts"] != ""  # only a person may join "5 mg" with "0.5 mg"
    probability = table["probability"].where(~table["status"].isin([REVIEWED, ALONE]))
    return table.assign(cluster=table["group"].mask(doubtful, ""), probability=probability), promise


def site_coverage(table: pd.DataFrame, use: pd.Series | None) -> pd.DataFrame:
    """By site of a crosswalk: its ``codes``, those ``linked``, and the share of use linked or settled.

    A code is linked if its group holds a code of another site, and settled if also reviewed or accepted.
    """
    linked = table.groupby("group")["site"].transform("nunique") > 1
    weight = pd.Series(1.0 if use is None else use.to_numpy(), table.index)
    settled = linked & table["status"].isin([REVIEWED, ACCEPTED])
    columns = {
        "codes": 1,
        "linked": linked,
        "use": weight,
        "use linked": weight * linked,
        "use settled": weight * settled,
    }
    sums = pd.DataFrame(columns).groupby(table["site"], sort=False).sum()
    shares = sums[["use linked", "use settled"]].div(sums["use"], axis=0).fillna(0)
    return sums[["codes", "linked"]].join(shares)
