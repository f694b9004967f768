"""A fit with enough open codes to audit, a fit to a vocabulary, and a reviewer."""

import warnings

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.exports import apply_review, write_review
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table

WORDS = ["sodium", "potassium", "glucose", "creatinine"]


@pytest.fixture(scope="session")
def refit():
    def refit(data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smile.ConvergenceWarning)
            model = smile.SmileModel(4) if data.vocabulary else smile.SmileModel(4, 6, calibration=False)
            return smile.fit(data, model, max_rounds=1, tolerance=0.05, progress=False)

    return refit


@pytest.fixture(scope="session")
def truth():
    return pd.Series([f"group{number % 6}" for number in range(430)], [f"c{n}" for n in range(430)])


@pytest.fixture(scope="session")
def audited_fit(truth, refit, once):
    """400 open codes with units and counts. Nearly all lie close to their group."""
    rng = np.random.default_rng(0)
    centers = np.r_[np.eye(3, 8), -np.eye(3, 8)][np.arange(len(truth)) % 6]
    noise = np.where(np.arange(len(truth)) < 410, 0.1, 0.7)[:, None] * rng.normal(size=centers.shape)
    features = pd.DataFrame(
        {"code": truth.index, "description": "about " + truth.index + " " + truth.to_numpy(), "unit": "mg"}
    )
    data = smile.Dataset(
        {"s": pd.DataFrame(centers + noise, truth.index)},
        features=features.assign(count=rng.integers(1, 1000, len(truth))),
        anchors=truth[:30],
    )
    return once("audited", lambda: refit(data))


@pytest.fixture(scope="session")
def named_fit(refit, once):
    """Local names mapped to concepts with OMOP's identifiers. No code is near the concept 9."""
    forms = ["{}", "{} blood", "serum {}", "{} level", "{} lab"]
    codes = {f"{word[:3]}{n}": form.format(word) for word in WORDS for n, form in enumerate(forms)}
    rows = [(str(n), f"{word.title()} in serum", "LOINC") for n, word in enumerate(WORDS, 1)]
    rows += [("9", "Wax; soft + pink", "RxNorm"), ("1", "Salt", "LOINC"), ("2", "salt", "LOINC")]
    data = smile.Dataset.from_names(
        codes,
        pd.DataFrame(rows, columns=["concept", "name", "vocabulary"]),
        text_model=None,
        anchors=pd.Series(
            {f"{word[:3]}{form}": str(n) for n, word in enumerate(WORDS, 1) for form in (0, 1)}
        ),
    )
    return once("named", lambda: refit(data))


@pytest.fixture(scope="session")
def review(tmp_path_factory):
    """Write a sheet, let `fill` change it as a DataFrame indexed by code, and apply it."""

    def review(result, fill, data=None, **options):
        path = tmp_path_factory.mktemp("review") / "sheet.csv"
        write_review(result, path, **options)
        write_table(fill(read_table(path).set_index("code")).reset_index(), path, overwrite=True)
        return apply_review(data or result.data, path)

    return review


@pytest.fixture(scope="session")
def audit_rows(truth):
    """Decide every audit row of a sheet of `audited_fit` rightly."""
    return lambda sheet: sheet.assign(decision=truth[sheet.index].where(sheet["audit"] == "yes", ""))


@pytest.fixture(scope="session")
def second_fit(audited_fit, review, audit_rows, refit, once):
    """The fit after one audit, planned for a precision of 0.9."""
    return once("second", lambda: refit(review(audited_fit, audit_rows, precision=0.9)))
