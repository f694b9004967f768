"""The tables of a result, and `assign`."""

import numpy as np
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.evaluation.metrics import ami

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
MODELS = {"calibrated": smile.SmileModel(6, calibration=True), "paper": smile.SmileModel.paper(6, 24)}


@pytest.fixture(scope="module")
def parts():
    data, truth = smile.simulate(
        num_codes=300,
        num_clusters=24,
        width=16,
        coverage=1.0,
        withheld_share=0.3,
        pair_share=0.1,
        source_concentration=120,
        center_mean=0,
    )
    later = data.codes.difference(data.anchors.index)[::2]
    return data.subset(data.codes.difference(later)), data.subset(later).sources, truth


@pytest.fixture(scope="module", params=MODELS)
def result(request, parts):
    return smile.fit(parts[0], MODELS[request.param], max_rounds=2, tolerance=0.05)


def test_the_tables_agree_with_each_other(result):
    table = result.membership(top=None)
    assert (table.groupby("code")["probability"].diff().dropna() <= 0).all()
    assert table.groupby("code")["cluster"].first().to_dict() == result.clusters.to_dict()
    assert result.membership(top=2).groupby("code").size().max() == 2
    mapping = result.mapping()
    assert set(mapping.index) == set(result.data.codes) - set(result.data.anchors.index)
    dense = table.pivot(index="code", columns="cluster", values="probability").loc[mapping.index]
    anchored = dense[result.anchored_clusters].fillna(0).to_numpy()
    np.testing.assert_allclose(mapping[["probability", "probability_2"]], -np.sort(-anchored)[:, :2])
    np.testing.assert_allclose(mapping["probability_new"], 1 - anchored.sum(1), atol=1e-9)


@pytest.mark.parametrize("by", ["similarity", "relatedness"])
def test_neighbors_are_the_highest_scores_and_scores_are_symmetric(result, by):
    code, *others = result.data.codes
    pairs = pd.DataFrame({"code1": others, "code2": code}, index=others)
    scores = getattr(result, by)(pairs)
    nearest = result.neighbors(code, top=5, by=by)
    assert nearest["code"].tolist() == scores.nlargest(5).index.tolist()
    np.testing.assert_allclose(nearest[by], scores.nlargest(5), atol=1e-4)


def test_changing_a_table_leaves_the_result_alone(result):
    before = result.embeddings.to_numpy().copy(), result.parameters["related_matrix"].copy()
    table = result.embeddings
    table.iloc[:] = 0
    result.parameters["related_matrix"][:] = 0
    np.testing.assert_equal((result.embeddings.to_numpy(), result.parameters["related_matrix"]), before)


@pytest.mark.parametrize("names", [("source1", "source2", "source3"), ("source3", "source1"), ("source2",)])
def test_assign_maps_new_codes_alike_alone_and_in_a_batch(result, parts, names):
    sources, before = {name: parts[1][name] for name in names}, result.membership()
    batch = result.assign(sources).mapping()
    truth = parts[2].clusters[batch.index]
    assert (batch["cluster"] == truth)[truth.isin(result.anchored_clusters)].mean() > 0.75
    for code in batch.index[:3]:
        alone = result.assign({name: table.loc[[code]] for name, table in sources.items()}).mapping()
        pd.testing.assert_frame_equal(alone, batch.loc[[code]], atol=1e-4)
    pd.testing.assert_frame_equal(result.membership(), before)


@pytest.mark.parametrize("calibration", [False, True])
def test_assign_notices_concepts_that_the_fit_never_saw(calibration):
    data, truth = smile.simulate(
        num_codes=500,
        num_clusters=50,
        rank=16,
        width=30,
        concentration=300,
        pair_share=0,
        from_model=True,
        noise=0.5,
        center_mean=0,
        loading_mean=0,
        withheld_share=0.2,
    )
    result = smile.fit(
        data.subset(data.anchors.index), smile.SmileModel(16, calibration=calibration), tolerance=0.05
    )
    assigned = result.assign(data.subset(data.codes.difference(data.anchors.index)).sources)
    clusters = truth.clusters[assigned.clusters.index]
    unseen = ~clusters.isin(data.anchors)
    assert ((assigned.mapping()["probability_new"] > 0.5) == unseen).mean() > 0.9
    assert ami(assigned.clusters[unseen], clusters[unseen]) > 0.7


def test_assign_aligns_columns_by_name(result, parts):
    shuffled = {name: table.iloc[:, ::-1] for name, table in parts[1].items()}
    pd.testing.assert_frame_equal(result.assign(shuffled).mapping(), result.assign(parts[1]).mapping())


def test_assign_honours_anchors(result, parts):
    code, cluster = parts[1]["source1"].index[0], result.anchored_clusters[3]
    assigned = result.assign(smile.Dataset(parts[1], anchors=pd.Series({code: cluster})))
    assert assigned.clusters[code] == cluster and code not in assigned.mapping().index


def test_bad_queries_are_named(result, parts):
    table, code = parts[1]["source1"], result.data.codes[0]
    for call, named in (
        (lambda: result.assign({"clinic": table}), "clinic"),
        (lambda: result.assign({"source1": table.iloc[:, :5]}), "width 5"),
        (
            lambda: result.assign(
                smile.Dataset({"source1": table}, anchors=pd.Series({table.index[0]: "x"}))
            ),
            "'x'",
        ),
        (lambda: result.assign(parts[1]).assign(parts[1]), "fitted result"),
        (lambda: result.neighbors("nothing"), "nothing"),
        (lambda: result.neighbors(code, by="cosine"), "by must"),
        (lambda: result.membership(top=0), "top"),
        (lambda: result.similarity(pd.DataFrame({"code1": [code], "code2": ["nothing"]})), "nothing"),
    ):
        with pytest.raises(smile.InputError, match=named):
            call()
