from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_mutual_info_score, roc_auc_score

import smile_pyro as smile
from smile_pyro.evaluation import selection
from smile_pyro.evaluation.selection import Search, search
from smile_pyro.evaluation.splits import split

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.ConvergenceWarning")
MODEL = smile.SmileModel.paper(num_clusters=12)
OPTIONS = {"max_rounds": 1, "tolerance": 0.1}
GRID = {"ranks": [2, 4], "factors": {"related": [0]}, **OPTIONS}


@pytest.fixture(scope="module")
def parts():
    size = {"num_codes": 120, "num_clusters": 12, "rank": 4, "width": 8, "num_sources": 1}
    data, truth = smile.simulate(**size, anchored_share=1, pair_share=0.15, from_model=True, noise=0.2)
    category = np.where(truth.clusters < "cluster07", "drug", "lab")
    features = pd.DataFrame({"code": data.codes, "category": category})
    return split(data.replace(features=features), shares=(0.6, 0.4, 0))


@pytest.fixture(scope="module")
def searched(parts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    return search(parts.training, parts.validation, MODEL, **GRID, folder=folder), folder


def test_the_best_model_refits_to_the_scores_of_its_row(parts, searched):
    found, truth = searched[0], parts.validation.clusters["cluster"]
    assert found.table[["rank", "related"]].to_numpy().tolist() == [[2, 1], [4, 1], [2, 0], [4, 0]]
    assert [model.weights.get("related") for model in found.models] == [None, None, 0, 0]
    assert found.table["auc"][1] > found.table["auc"][0]  # The true rank against a lower one.
    result, row = (
        smile.fit(parts.training, found.best, **OPTIONS),
        found.table.loc[found.models.index(found.best)],
    )
    groups = truth.groupby(parts.training.features["category"])
    amis = [adjusted_mutual_info_score(part, result.clusters[part.index]) for _, part in groups]
    similar, related = parts.validation.similar, parts.validation.related
    areas = (
        roc_auc_score(similar["label"], result.similarity(similar)),
        roc_auc_score(related["label"], result.relatedness(related)),
    )
    assert len(amis) == 2 and row["converged"] == result.converged
    assert [row["ami"], row["auc"]] == pytest.approx([np.mean(amis), np.mean(areas)])


def test_a_repeated_search_fits_nothing_and_a_wider_one_only_what_is_new(parts, searched, monkeypatch):
    found, folder = searched
    fitted = []

    def record(data, model, **options):
        fitted.append((model, result := smile.fit(data, model, **options)))
        return result

    monkeypatch.setattr(selection, "fit", record)
    again = search(parts.training, parts.validation, MODEL, **GRID, folder=folder)
    pd.testing.assert_frame_equal(again.table, found.table)
    assert not fitted
    wider = GRID | {"ranks": [4], "factors": {"related": [0, 1, 3]}}
    search(parts.training, parts.validation, MODEL, **wider, folder=folder)
    [(model, result)] = fitted
    # The paper's default weights are proportional to the numbers of pairs.
    weights = result.settings["weights"]
    ratio = len(parts.training.related) / len(parts.training.similar)
    assert model.rank == 4 and weights["related"] == pytest.approx(3 * ratio * weights["similar"])


def test_the_front_keeps_ties_and_drops_whatever_is_beaten():
    points = [(0.5, 0.5), (0.1, 0.9), (0.5, 0.4), (0.8, 0.3), (0.4, 0.5), (0.8, 0.3), (0.0, 0.0)]
    models = tuple(smile.SmileModel(rank) for rank in range(2, 9))
    found = Search(pd.DataFrame(points, columns=["ami", "auc"]).assign(rank=range(2, 9)), models)
    assert found.front.index.tolist() == [1, 0, 3, 5]
    assert found.best is models[3]
    ax = found.plot(Figure().subplots())
    assert ax.lines[0].get_xydata().tolist() == [[0.1, 0.9], [0.5, 0.5], [0.8, 0.3], [0.8, 0.3]]
    assert [text.get_text() for text in ax.texts] == ["1", "0", "3, 5"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranks": 4}, "ranks must be a list"),
        ({"ranks": [4, 1]}, "rank must be"),
        ({"factors": {"sources": [2]}}, "keys among"),
        ({"factors": {"similar": [-1]}}, "not negative"),
        ({"factors": {"similar": [2]}, "model": MODEL.replace(weights={"similar": 0})}, "weight of 0"),
        ({"checkpoint": "file"}, "folder="),
        ({"model": "paper"}, "SmileModel"),
    ],
)
def test_bad_settings_are_refused(parts, arguments, message):
    with pytest.raises(smile.InputError, match=message):
        search(parts.training, parts.validation, **arguments)


def test_answers_that_cannot_judge_are_refused(parts):
    training, validation = parts.training, parts.validation
    positive = {name: getattr(validation, name).query("label == 1") for name in ("similar", "related")}
    for data, answers, message in (
        (training.replace(anchors=validation.clusters["cluster"]), validation, "is an anchor"),
        (training.subset(training.anchors.index), validation, "lacks"),
        (training, parts.test, "no AMI"),
        (training, replace(validation, **positive), "no AUC"),
    ):
        with pytest.raises(smile.InputError, match=message):
            search(data, answers)
