"""Recoding a hospital's rows."""

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.formats.origin import Origin
from smile_pyro.matching.links.conversion import conversion
from smile_pyro.matching.links.recoding import Recoder


@pytest.mark.parametrize(
    ("unit", "target", "value", "expected"),
    [
        ("g/L", "g/dL", 120, 12),
        ("mg/dl", "mg/dL", 5, 5),
        ("lb", "kg", 100, 45.359237),
        ("degF", "Cel", 212, 100),
        ("kPa", "mmHg", 1, 7.5006),
        ("mmol/L", "mg/dL", 5, np.nan),
        ("mEq/L", "mmol/L", 5, np.nan),
        ("", "kg", 5, np.nan),
        ("mg", "mg/kg", 5, np.nan),
        ("widgets", "gadgets", 5, np.nan),
    ],
)
def test_only_pure_conversions_are_made(unit, target, value, expected):
    factor, shift = conversion(unit, target)
    assert value * factor + shift == pytest.approx(expected, rel=1e-4, nan_ok=True)


def test_every_row_is_kept_and_marked():
    crosswalk = pd.DataFrame(
        {"site": ["a", "b"], "code": ["a:1", "b:1"], "group": ["G", "H"], "group_name": ["Weight", "Other"]}
    ).assign(group_unit="kg")
    events = pd.DataFrame(
        {"code": [*"11112"], "value": ["70", "500", "3", "heavy", "9"], "unit": ["kg", "g", "mL", "g", "g"]},
        index=[5, 5, 3, 2, 1],
    )
    recoded = Recoder(crosswalk, "a", Origin("events")).recode(events)
    assert recoded.index.equals(events.index) and recoded["source_value"].equals(events["value"])
    assert recoded["group"].tolist() == ["G"] * 4 + [""]
    np.testing.assert_array_equal(recoded["value"], [70, 0.5, 3, np.nan, 9])
    assert recoded["unit"].tolist() == ["kg", "kg", "mL", "g", "g"]
    kinds = ["placed", "converted", "unit not converted", "unit not converted", "not placed"]
    assert recoded["harmonized"].tolist() == kinds


def test_two_hospitals_values_come_together(linked, hospitals, code):
    group = linked.crosswalk().set_index("code")["group"][code("north", "ferritin")]
    with pytest.warns(smile.InputWarning, match="kept"):
        north, west = (linked.harmonize(hospitals[0][site], site) for site in ("north", "west"))
    assert len(west) == len(hospitals[0]["west"])
    north, west = (table[table["group"] == group] for table in (north, west))
    assert set(north["unit"]) == set(west["unit"]) and set(north["source_unit"]) != set(west["source_unit"])
    assert north["value"].median() == pytest.approx(west["value"].median(), rel=0.5)
    with pytest.raises(smile.InputError, match=r"no site 'east'\. It has 'north'"):
        linked.harmonize(hospitals[0]["west"], "east")
