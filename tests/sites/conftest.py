"""Three invented hospitals, and their links on the first day."""

import warnings

import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.data.sites.example import example_events


@pytest.fixture(scope="session")
def link():
    def link(data, start=None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smile.ConvergenceWarning)
            return smile.fit(data, start=start, max_rounds=1, tolerance=0.05, progress=False)

    return link


@pytest.fixture(scope="session")
def hospitals():
    return example_events(patients=300)


@pytest.fixture(scope="session")
def truth(hospitals):
    return hospitals[1]


@pytest.fixture(scope="session")
def summaries(hospitals, once):
    def build():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smile.InputWarning)
            return [smile.summarize_site(table, site) for site, table in hospitals[0].items()]

    return once("summaries", build)


@pytest.fixture(scope="session")
def linked(summaries, link, once):
    return once("linked", lambda: link(smile.Dataset.from_sites(summaries, text_model=None)))


@pytest.fixture(scope="session")
def code(truth):
    """A site's code for a concept."""
    return lambda site, concept: next(each for each in truth.index[truth == concept] if each.startswith(site))


@pytest.fixture(scope="session")
def answers():
    return lambda *rows: pd.DataFrame(rows, columns=["code1", "code2", "label"])
