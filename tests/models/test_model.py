"""The model as a Pyro program, and its settings."""

import pyro.distributions as dist
import pytest

import smile_pyro as smile
from smile_pyro import Mixture, Related, Similar, SmileModel, Sources

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")


@pytest.fixture(scope="module")
def study():
    return smile.simulate(
        num_codes=90,
        num_clusters=6,
        rank=3,
        width=8,
        num_sources=2,
        pair_share=0.2,
        withheld_share=0.2,
        center_mean=0,
        source_concentration=200,
    )


@pytest.mark.parametrize(
    "parts",
    [
        {"sources": Sources("isotropic"), "mixture": Mixture("per_cluster")},
        {"sources": Sources("per_source", 4.0), "mixture": Mixture(sizes="even"), "calibration": True},
        {
            "sources": Sources("correlated", 4.0),
            "related": Related(0.0, direct=True),
            "learn_loadings": False,
        },
        {
            "similar": Similar(1.0, "prior"),
            "mixture": Mixture("per_cluster"),
            "calibration": True,
            "center": True,
        },
    ],
)
def test_components_combine(study, parts):
    result = smile.fit(study.data, SmileModel(3, 6, **parts), guide="meanfield", max_rounds=1, tolerance=1)
    known = study.truth.clusters[result.mapping().index].loc[lambda each: each.isin(study.data.anchors)]
    assert (result.mapping()["cluster"][known.index] == known).mean() > 0.8
    assigned = result.assign(study.data.subset(known.index).sources)
    assert (assigned.mapping()["cluster"][known.index] == known).mean() > 0.8


def test_a_prior_by_name_replaces_the_default(study):
    tight = {"related_slope": dist.Normal(1.0, 1e-3)}
    result = smile.fit(
        study.data.replace(similar=None), SmileModel(3, 6, priors=tight), max_rounds=1, tolerance=0.01
    )
    assert result.parameters["related_slope"] == pytest.approx(1, abs=0.01)
    with pytest.raises(smile.InputError, match="related_slope"):
        smile.fit(study.data, SmileModel(3, 6, priors={"slop": dist.Normal(0.0, 1.0)}), tolerance=1)


def test_heavy_tails_resist_rows_that_are_plain_wrong():
    data, truth = smile.simulate(
        num_codes=300,
        num_clusters=15,
        rank=4,
        width=12,
        coverage=1.0,
        pair_share=0,
        from_model=True,
        noise=0.3,
        loading_mean=0,
        anchored_share=1,
        withheld_share=0.4,
        center_mean=0,
    )
    wrong = data.codes.difference(data.anchors.index)[::3]
    spoiled = {name: table.copy() for name, table in data.sources.items()}
    for number, table in enumerate(spoiled.values()):  # other codes' rows, so that no one source is to blame
        table.loc[wrong[number::3]] = table.sample(len(wrong[number::3]), random_state=0).to_numpy()
    data = data.replace(sources=spoiled)

    def error(freedom):
        model = SmileModel(4, 15, sources=Sources("per_source", freedom))
        return (smile.fit(data, model, tolerance=0.05).clusters[wrong] != truth.clusters[wrong]).mean()

    assert error(4.0) < error(None) / 2


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: SmileModel(rank=1), "rank"),
        (lambda: SmileModel(num_clusters=2.5), "num_clusters"),
        (lambda: SmileModel(weights={"vmf": 1}), "weights"),
        (lambda: SmileModel(weights={"sources": 0}), "sources"),
        (lambda: SmileModel(shrinkage=0), "shrinkage"),
        (lambda: SmileModel(sources=Sources), "instance"),
        (lambda: Sources(noise="white"), "noise"),
        (lambda: Related(scale=-1), "scale"),
    ],
)
def test_bad_settings_are_named(build, named):
    with pytest.raises(smile.InputError, match=named):
        build()
