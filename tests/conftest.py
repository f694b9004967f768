"""Tiny fits that the tests of queries, pictures and ArviZ share."""

import gc
import os
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.data import hpo

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the test processes run side by side


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks the objects of torch and pandas
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _vectors_are_cached_apart(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SMILE_PYRO_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Build a thing in whichever test process first needs it. Each gets a copy."""
    own = tmp_path_factory.getbasetemp()

    def get(name, build):
        shared = (own if worker_id == "master" else own.parent) / f"{name}.pickle"
        if not shared.exists():
            (own / name).write_bytes(pickle.dumps(build()))
            (own / name).replace(shared)
        return pickle.loads(shared.read_bytes())

    return get


def quick_fit(data, model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smile.ConvergenceWarning)
        return smile.fit(data, model, max_rounds=3, tolerance=0.005, progress=False, **options)


@pytest.fixture(scope="session")
def noisy_study():
    """Noisy enough that many labels are in doubt."""
    return smile.simulate(
        num_codes=70,
        num_clusters=8,
        rank=4,
        concentration=40,
        width=8,
        noise=0.7,
        anchored_share=0.6,
        withheld_share=0.4,
        num_similar=120,
        num_related=150,
        from_model=True,
        seed=3,
    )


@pytest.fixture(scope="session")
def posterior_fit(noisy_study, once):
    model = smile.SmileModel(4, 8, similar=smile.Similar(0.5), related=smile.Related(0.5), calibration=False)
    model = model.replace(sources=smile.Sources("correlated"), normalize=False)
    return once("posterior", lambda: quick_fit(noisy_study.data, model, guide="meanfield"))


@pytest.fixture(scope="session")
def paper_fit(noisy_study, once):
    return once("paper", lambda: quick_fit(noisy_study.data, smile.SmileModel.paper(4, 8)))


@pytest.fixture(scope="session")
def assigned_fit(posterior_fit):
    return posterior_fit.assign(
        {"source1": posterior_fit.data.sources["source1"][:12].rename("new {}".format)}
    )


@pytest.fixture(scope="session")
def reloaded(tmp_path_factory):
    """Save a result, and load it again."""

    def reload(result):
        path = tmp_path_factory.mktemp("saved") / "result.smile"
        result.save(path)
        return smile.load(path)

    return reload


@pytest.fixture(scope="session")
def hostile_fit(noisy_study):
    """Names that would break mathtext, HTML, a terminal or a netCDF path; no pairs."""
    data = noisy_study.data
    names = [r"$\nope{$", "<b>a/b</b>", "_\x1b[2J"]
    category = noisy_study.truth.clusters.isin(["cluster1", "cluster2", "cluster3"])
    data = smile.Dataset(
        dict(zip(names, data.sources.values(), strict=True)),
        anchors=data.anchors,
        features=category.map({True: "$x^$", False: "_hidden"}).rename("category"),
    )
    return quick_fit(data, smile.SmileModel(4, 8, sources=smile.Sources("per_source"), calibration=False))


@pytest.fixture(scope="session")
def draw_lumpy():
    """Sources with correlated noise of steadily falling variance, as real embeddings have."""

    def draw(**changes):
        size = {"num_codes": 150, "num_clusters": 24, "rank": 4, "width": 10, "num_sources": 2}
        known = {"num_similar": 500, "num_related": 300, "anchored_share": 0.8, "withheld_share": 0.3}
        form = {"coverage": 0.7, "center_mean": 0, "loading_mean": 0, "from_model": True, "noise": 0.2}
        data, truth = smile.simulate(**size | known | form | changes)
        rng = np.random.default_rng(0)
        sources = {
            name: table + pd.DataFrame(rng.normal(size=table.shape) * np.geomspace(3, 0.1, 10), table.index)
            for name, table in data.sources.items()
        }
        return data.replace(sources=sources), truth

    return draw


@pytest.fixture(scope="session")
def lumpy(draw_lumpy):
    return draw_lumpy()


@pytest.fixture(scope="session")
def real_fit(lumpy, once):
    """With held loadings, neighbours and learned powers."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return once("real", lambda: smile.fit(lumpy[0], smile.SmileModel(4), progress=False, tolerance=1e-4))


def build_hpo_example():
    embedded, paired = set(), set()

    def recording(function, seen):
        def call(table, *arguments, **options):
            seen.update(table["record"])
            return function(table, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hpo, "embed_cooccurrence", recording(hpo.embed_cooccurrence, embedded))
        patch.setattr(hpo, "_related_pairs", recording(hpo._related_pairs, paired))
        return *hpo.hpo_study(), embedded, paired


@pytest.fixture(scope="session")
def hpo_example(once):
    """The study, its answers, and the diseases behind its embeddings and behind its related pairs."""
    return once("hpo", build_hpo_example)
