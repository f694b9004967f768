"""A site's summary, against counts made with pandas and by hand."""

import itertools
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.data.packing import pack_dataset, unpack_dataset
from smile_pyro.data.sites import cooccurrence, summary
from smile_pyro.data.sites.example import example_events

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")


@pytest.fixture(scope="module")
def events():
    return example_events(patients=150)[0]


@pytest.fixture(scope="module")
def sites(events):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [smile.summarize_site(events[name], name) for name in ("north", "south")]


def test_counts_are_of_patients_and_rare_codes_are_withheld(events, sites):
    table, site = events["north"], sites[0]
    patients = table.groupby("code")["patient"].nunique()
    assert site.features["count"].to_dict() == patients[patients >= 11].to_dict()
    rare = patients.index[patients < 11]
    (note,) = (note for note in site.notes if f"withheld {len(rare)} of {len(patients)} codes" in note)
    assert f"{table['code'].isin(rare).mean():.1%} of the rows" in note
    assert not any(code in note for code in rare for note in site.notes)


def test_one_patient_with_many_rows_releases_nothing():
    rows = [(f"p{n}", "A", "Sodium", "mM", 130 + n) for n in range(11)]
    rows += [(f"p{n}", "B", f"Note on p{n}", "", n if n < 10 else None) for n in range(11)]
    rows += [("p0", "A", "Sodium of Ann Lee", "mM", 9999), ("p0", "C", "Rare", "", 1)] * 500
    site = smile.summarize_site(
        pd.DataFrame(rows, columns=["patient", "code", "description", "unit", "value"]), "x"
    )
    assert site.features["description"].to_dict() == {"A": "Sodium", "B": ""}
    (values,) = site.values.set_index("code").to_numpy()  # only ten patients have a value of B
    assert values.min() > 130 and values.max() <= 140


def test_quantiles_are_those_of_the_commonest_unit():
    values = np.random.default_rng(0).lognormal(size=60)
    table = pd.DataFrame({"patient": range(60), "code": "A", "description": "a", "value": values})
    site = smile.summarize_site(table.assign(unit=["g"] * 40 + ["kg"] * 20), "x")
    assert site.features["unit"]["A"] == "g" and any("several units" in note for note in site.notes)
    expected = np.quantile(values[:40], [0.1, 0.25, 0.5, 0.75, 0.9])
    np.testing.assert_allclose(site.values.iloc[0, 1:].to_numpy(float), expected)


def test_a_patient_counts_once_for_a_name_and_once_for_a_unit():
    rows = itertools.product(range(8), ["Sodium", "Sodium "], ["g", "kg"])
    rare = pd.DataFrame(rows, columns=["patient", "description", "unit"]).assign(code="A", value=1.0)
    split = pd.DataFrame({"patient": range(12), "description": "Urea", "unit": ["g", "kg"] * 6, "code": "B"})
    unnamed = pd.DataFrame({"patient": range(8, 12), "code": "A"})
    features = smile.summarize_site(pd.concat([rare, split, unnamed]), "x").features
    assert features["description"].tolist() == ["", "Urea"] and (features["unit"] == "").all()


def test_long_identifiers_that_are_much_alike_count_apart():
    patients = [f"HOSP000{ward}{number:08}" for ward in range(10) for number in range(100)]
    table = pd.DataFrame({"patient": patients, "code": "A", "description": "Sodium"})
    with pytest.warns(smile.InputWarning, match="no co-occurrence"):
        assert smile.summarize_site(table, "x").features["count"].tolist() == [1000]


@pytest.mark.parametrize("column", ["description", "unit"])
def test_a_rare_text_is_told_from_a_common_one_that_is_much_alike(column):
    rare, common = "0000000900000005", "0000000000000000"  # DuckDB's own hash is the same for both
    table = pd.DataFrame(itertools.product(range(12), "AB"), columns=["patient", "code"])
    features = smile.summarize_site(table.assign(**{column: [rare] + [common] * 23}), "x").features
    assert features[column].tolist() == [common, common]


@pytest.mark.parametrize("least", [1, 11])
@pytest.mark.parametrize("pairs", [1, 200, 10**6])
def test_cooccurrence_counts_each_patient_once(monkeypatch, pairs, least):
    monkeypatch.setattr(cooccurrence, "_PAIRS_AT_ONCE", pairs)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, [20, 4, 9], (400, 3)), columns=["patient", "record", "code"])
    table["code"] = 2 * table["code"] + 1  # The first, the last and every other code are in no record.
    table = table.sort_values(["patient", "record"])
    met = {
        (patient, pair)
        for (patient, _), codes in table.groupby(["patient", "record"])["code"]
        for pair in itertools.combinations(sorted(set(codes)), 2)
    }
    patient, _, lengths = table.groupby(["patient", "record"]).size().reset_index().to_numpy().T
    counts, total = cooccurrence.count_patients(patient, lengths, table["code"].to_numpy(), 19, least)
    expected = Counter(pair for _, pair in met)
    assert dict(counts.todok().items()) == {pair: each for pair, each in expected.items() if each >= least}
    assert total == len(expected) and (counts.nnz < total) == (least > 1)


@pytest.mark.parametrize("columns", [["record"], ["time"], []])
def test_the_source_embeds_the_patients_who_have_two_codes_in_one_record(columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, [150, 2, 25], (2000, 3)), columns=["patient", "record", "code"])
    table["code"] = table["code"].astype(str)
    table["time"] = pd.to_datetime(30 * table["record"] + rng.integers(0, 30, len(table)), unit="D")
    pairs = table.merge(table, on=["patient", "record"] if columns else "patient", suffixes=("1", "2"))
    counts = pairs.query("code1 < code2").groupby(["code1", "code2"])["patient"].nunique().rename("count")
    least = int(counts.median())
    expected = smile.embed_cooccurrence(counts[counts >= least].reset_index(), width=100, min_count=1)
    site = smile.summarize_site(table[["patient", "code", *columns]], "x", min_patients=least)
    pd.testing.assert_frame_equal(site.sources["x"], expected)
    assert any(f"withheld {(counts < least).sum()} of {len(counts)} co-occ" in note for note in site.notes)


def test_a_sample_that_holds_no_patient_is_noted(monkeypatch):
    monkeypatch.setattr(summary, "_COOCCURRENCE_ROWS", 0)
    table = pd.DataFrame(itertools.product(range(12), "AB"), columns=["patient", "code"])
    site = smile.summarize_site(table.assign(description=table["code"]), "x")
    assert "x" not in site.sources and any("no co-occurrence to embed for 2" in note for note in site.notes)


def test_small_cells_do_not_reach_the_source(events, sites):
    """Five more patients who share two codes that nobody else does change no vector."""
    table = events["north"]
    together = table.merge(table, on="patient")[["code_x", "code_y"]].drop_duplicates()
    met = set(together.itertuples(index=False, name=None))
    pair = next(pair for pair in itertools.combinations(sites[0].codes, 2) if pair not in met)
    extra = pd.DataFrame(itertools.product("abcde", pair), columns=["patient", "code"])
    other = smile.summarize_site(pd.concat([table, extra]), "north")
    pd.testing.assert_frame_equal(other.sources["north"], sites[0].sources["north"])


def test_every_format_gives_one_summary(events, sites, tmp_path):
    table = events["north"].sample(frac=1, random_state=0)
    table.rename(columns=str.upper).to_csv(tmp_path / "events[1].tsv.gz", sep="\t", index=False)
    meds = table.drop(columns="description").rename(
        columns={"patient": "subject_id", "value": "numeric_value"}
    )
    for name, part in {
        "data/train/0": meds[:1000],
        "data/held_out/0": meds[1000:],
        "metadata/codes": table[["code", "description"]].drop_duplicates(),
    }.items():
        (tmp_path / "meds" / name).parent.mkdir(parents=True)
        part.to_parquet(tmp_path / "meds" / f"{name}.parquet", index=False)
    for name in ("events[1].tsv.gz", "meds"):
        site = smile.summarize_site(tmp_path / name, "north")
        pd.testing.assert_frame_equal(site.features, sites[0].features)
        pd.testing.assert_frame_equal(site.values, sites[0].values)
        pd.testing.assert_frame_equal(site.sources["north"], sites[0].sources["north"])


@pytest.mark.parametrize("kind", ["datetime64[ns]", "datetime64[us]", "date32[pyarrow]"])
def test_typed_times_give_the_source_that_their_text_does(events, kind):
    table = events["north"].assign(time=pd.to_datetime(events["north"]["time"]).dt.floor("D"))
    typed, text = (smile.summarize_site(table.astype({"time": each}), "x") for each in (kind, str))
    pd.testing.assert_frame_equal(typed.sources["x"], text.sources["x"])


def test_cells_that_cannot_be_read_are_noted_and_blank_ones_are_not():
    table = pd.DataFrame({"patient": range(12), "code": "A", "description": "a"})
    for cell, expected in ((" ", 0), (None, 0), ("soon", 2)):
        notes = smile.summarize_site(table.assign(time=cell, value=cell), "x").notes
        assert sum("are not dates" in note or "are not numbers" in note for note in notes) == expected


def test_a_sampled_table_keeps_exact_counts(events, sites, monkeypatch):
    monkeypatch.setattr(summary, "_COOCCURRENCE_ROWS", len(events["north"]) // 2)
    monkeypatch.setattr(summary, "_PATIENTS_PER_CODE", 1)
    site = smile.summarize_site(events["north"], "north")
    pd.testing.assert_frame_equal(site.features, sites[0].features)
    assert len(site.sources["north"]) < len(sites[0].sources["north"])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"person": [1], "code": ["a"]}, {}, "no column patient or subject_id"),
        ({"patient": [1], "code": [250.1]}, {}, "decimal numbers"),
        ({"patient": [1], "code": ["a"]}, {}, "nothing may be released"),
        ({"patient": [1], "code": ["a"]}, {"min_patients": 1}, "Add the column description"),
        ({"patient": [1], "code": ["a"]}, {"min_patients": 0}, "min_patients must be"),
        ({"patient": [1], "code": ["a"]}, {"site": "a:b"}, "cannot name a site"),
    ],
)
def test_bad_events_are_refused(table, options, message):
    with pytest.raises(smile.InputError, match=message):
        smile.summarize_site(pd.DataFrame(table), **{"site": "x"} | options)


def test_sites_join_and_round_trip(sites, tmp_path):
    smile.write_study(sites[1], tmp_path / "south")
    north, south = (f"{name}:{site.codes[0]}" for name, site in zip(("north", "south"), sites, strict=True))
    same = pd.DataFrame({"code1": [north], "code2": [south], "label": ["different"]})
    groups = pd.DataFrame({"code": [north], "group": ["G1"], "group_name": ["=One"]})
    data = smile.Dataset.from_sites([sites[0], tmp_path / "south"], text_model=None, same=same, groups=groups)
    assert len(data) == len(sites[0]) + len(sites[1]) and set(data.sources) == {"ngrams", "north", "south"}
    assert data.features["description"][south] == sites[1].features["description"].iloc[0]
    smile.write_study(data, tmp_path / "all")
    for other in (smile.read_study(tmp_path / "all"), unpack_dataset(pack_dataset(data))):
        for name in ("features", "values", "same", "groups"):
            pd.testing.assert_frame_equal(getattr(other, name), getattr(data, name))
    (tmp_path / "all" / "encoder.json").unlink()
    assert "ngrams" in smile.read_study(tmp_path / "all", text_model=None).sources
    grown = smile.Dataset.from_sites({None: data, "west": sites[0]}, text_model=None)
    assert list(grown.codes[: len(data)]) == list(data.codes) and grown.same.equals(data.same)
    for given, message in (([data, sites[0]], "two are named 'north'"), (sites[:1], "at least two sites")):
        with pytest.raises(smile.InputError, match=message):
            smile.Dataset.from_sites(given, text_model=None)


def test_contradictions_show_their_chain():
    data = smile.Dataset({"s": pd.DataFrame(np.eye(4), list("abcd"))})
    same = pd.DataFrame({"code1": list("abc"), "code2": list("bcd"), "label": 1})
    with pytest.raises(
        smile.InputError, match=r"'a' and 'd' are answered to be different.*'a' = 'b' = 'c' = 'd'"
    ):
        data.replace(same=pd.concat([same, pd.DataFrame({"code1": ["a"], "code2": ["d"], "label": 0})]))
    with pytest.raises(smile.InputError, match=r"'a' \(anchored to 'X'\) = 'b' = 'c' \(anchored to 'Y'\)"):
        data.replace(same=same).replace(anchors=pd.Series({"a": "X", "c": "Y"}))
    with pytest.raises(smile.InputError, match="quantiles decrease"):
        data.replace(values=pd.DataFrame({"code": ["a"], "q10": 2, "q25": 1, "q50": 3, "q75": 4, "q90": 5}))
