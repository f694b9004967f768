"""The warning about a review that records only its corrections."""

import itertools
import warnings

import pandas as pd
import pytest

import smile_pyro as smile

ORGANS = "ankle elbow hip knee lung wrist liver spleen".split()
LESIONS = "abscess burn cyst injury pain ulcer".split()
NAMES = [f"{lesion} of {organ}" for lesion, organ in itertools.product(LESIONS, ORGANS)]
CORRECTED, ACCEPTED = NAMES[::12], [*NAMES[1::4], *NAMES[2::4]]


@pytest.fixture(scope="module")
def first():
    vocabulary = pd.DataFrame({"concept": NAMES, "name": NAMES})
    data = smile.Dataset.from_names(pd.Series(NAMES, NAMES), vocabulary, text_model=None)
    return smile.fit(data, tolerance=0.5, progress=False)


def test_corrections_alone_get_a_warning_that_the_saved_result_repeats(first, reloaded, tmp_path):
    assert (first.mapping()["probability"] >= 0.9).all()
    with pytest.warns(smile.InputWarning, match="only corrections") as caught:
        result = smile.fit(first.data.replace(unmatched=CORRECTED), start=first, progress=False)
    assert (result.mapping()["probability"] < 0.5).mean() > 0.5
    assert [each.filename for each in caught] == [__file__]
    saved = reloaded(result)
    smile.exports.write_report(saved, tmp_path / "report.html")
    assert "only corrections" in repr(saved) and "only corrections" not in repr(first)
    assert "only corrections" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_same_corrections_among_accepted_proposals_get_none(first):
    reviewed = first.data.replace(unmatched=CORRECTED, anchors=pd.Series(ACCEPTED, ACCEPTED))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = smile.fit(reviewed, start=first, progress=False)
    assert "Caution" not in repr(result)
    assert (result.mapping()["probability"].drop(CORRECTED, errors="ignore") > 0.5).all()
