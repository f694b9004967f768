"""Invented event tables of three hospitals, for the demo, the tutorial and the tests. No patient is real."""

from pathlib import Path

import numpy as np
import pandas as pd

SITES = ("north", "south", "west")
_VISITS = 2  # of each patient
_CONDITION, _RARE_PATIENTS = 0.15, 4  # the share of patients with a condition, and how many have a rare one


def example_events(patients: int = 600, seed: int = 0) -> tuple[dict[str, pd.DataFrame], pd.Series]:
    """Draw each hospital's events from one catalogue, which the hospitals name and measure in their own ways.

    A patient has some conditions, and a concept is used mostly for those that the catalogue lists for it.
    Every hospital numbers its codes from 1001, so one code means different things at each.

    Returns
    -------
    events : dict of DataFrame
        By site: ``patient, time, code, description, value, unit``.
    concepts : Series
        The true concept of each ``SITE:CODE``.
    """
    rng = np.random.default_rng(seed)
    catalogue = pd.read_csv(Path(__file__).with_name("example.csv"))
    listed = catalogue["conditions"].str.get_dummies(" ")
    # How likely each condition is to bring each concept into a visit.
    chance = listed * rng.uniform(0.25, 0.8, listed.shape)
    events: dict[str, pd.DataFrame] = {}
    concepts: dict[str, str] = {}
    for site in SITES:
        own = catalogue[catalogue[site].notna()].sample(frac=1, random_state=rng)
        own["code"] = [str(1001 + number) for number in range(len(own))]
        has = pd.DataFrame(rng.random((patients, listed.shape[1])) < _CONDITION, columns=listed.columns)
        has = has.assign(all=True, rare=has.index < _RARE_PATIENTS).to_numpy().repeat(_VISITS, axis=0)
        used = 1 - np.exp(has @ np.log1p(-chance.loc[own.index].to_numpy()).T)
        visit, concept = np.nonzero(rng.random(used.shape) < used)
        rows, days = own.iloc[concept], rng.integers(0, 3 * 365, len(has))[visit]
        values = rows["median"] * rows[f"{site}_scale"] * np.exp(rows["spread"] * rng.normal(size=len(rows)))
        events[site] = pd.DataFrame(
            {
                "patient": [f"{site[0]}{number:05}" for number in visit // _VISITS],
                "time": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D"),
                "code": rows["code"].array,
                "description": rows[site].array,
                "value": [float(f"{value:.3g}") for value in values],
                "unit": rows[f"{site}_unit"].fillna("").array,
            }
        )
        concepts |= dict(zip(site + ":" + own["code"], own["concept"], strict=True))
    return events, pd.Series(concepts, name="group").rename_axis("code")
