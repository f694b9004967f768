"""From event files to recoded ones, at the command line."""

from functools import partial

import pytest

import smile_pyro as smile
from smile_pyro import fitting
from smile_pyro.cli import main, sites_demo
from smile_pyro.data.sites.example import example_events
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table

LINK = ["link", "summaries/north", "summaries/south", "summaries/west", "--text-model", "none"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("sites")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sites_demo, "example_events", partial(example_events, 40))
        patch.setattr(fitting, "fit", partial(fitting.fit, tolerance=0.05))
        assert main(["demo", "--sites", "--out", str(home)]) == 0
        patch.chdir(home)
        yield home


def test_the_demo_goes_from_events_to_recoded_ones(home):
    events, recoded = (read_table(f"{folder}/south.csv") for folder in ("events", "recoded"))
    groups = read_table("linked/crosswalk.csv").set_index("code")["group"]
    assert recoded["patient"].equals(events["patient"])
    assert recoded["group"].tolist() == ("south:" + events["code"]).map(groups).fillna("").tolist()


def test_summarize_writes_no_patient_and_says_what_it_withheld(home, capsys):
    assert main(["summarize", "events/north.csv", "--site", "n", "--min-patients", "20", "--out", "n"]) == 0
    assert "fewer than 20" in capsys.readouterr().out
    assert not any(b"n000" in path.read_bytes() for path in (home / "n").rglob("*") if path.is_file())
    assert smile.read_study("n", text_model=None).features["count"].min() >= 20
    assert main(["summarize", "events", "--site", "n", "--out", "events/n"]) == 1


def test_a_round_of_review_is_taken_in_and_not_lost(home, capsys):
    sheet = read_table("linked/review.csv")
    sheet.loc[0, "decision"] = "same"
    write_table(sheet, "filled.csv")
    assert main([*LINK, "--start", "linked", "--review", "filled.csv", "--out", "second"]) == 0
    rows = read_table("second/crosswalk.csv").set_index("code").loc[sheet.loc[0, ["code", "proposal"]]]
    assert rows["group"].nunique() == 1 and set(rows["status"]) == {"reviewed"}
    assert main([*LINK, "--out", "second", "--overwrite"]) == 1
    assert "holds 1 answer that this run would lose" in capsys.readouterr().err


def test_harmonize_writes_parquet_and_spares_the_events(home, capsys):
    command = ["harmonize", "events/west.csv", "--site", "west", "--crosswalk", "linked", "--out"]
    assert main([*command, "west.parquet"]) == 0
    assert read_table("west.parquet")["group"].tolist() == read_table("recoded/west.csv")["group"].tolist()
    assert main([*command, "events/west.csv", "--overwrite"]) == 1
    assert "would replace" in capsys.readouterr().err
