"""The scripts in models/: each recovers what it adds, and works wherever a built-in model does."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.stats import vonmises_fisher

import smile_pyro as smile
from smile_pyro.data.withholding import withhold
from smile_pyro.evaluation.metrics import auc
from smile_pyro.evaluation.scoring import score

FOLDER = Path(__file__).parents[2] / "models"
NAMES = sorted(path.stem for path in FOLDER.glob("*.py"))
BRIEF = {"max_rounds": 1, "tolerance": 0.2, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.errors.ConvergenceWarning")


@pytest.fixture(scope="module")
def scripts():
    """The variables that each script ends with."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(smile, "fit", partial(smile.fit, tolerance=0.01))
        return {name: runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__") for name in NAMES}


@pytest.fixture(scope="module", params=NAMES)
def withheld(request, scripts):
    """A script's study less ten codes that come later, its model, and the point estimate."""
    script = scripts[request.param]
    data, later = script["data"], script["data"].anchors.index[-10:]
    training, answers = withhold(data.subset(data.codes.difference(later)), cluster_share=0)
    model = script["model"].replace(rank=script["result"].settings["rank"])
    return data, later, answers, model, smile.fit(training, model, **BRIEF)


@pytest.mark.parametrize("guide", ["map", "meanfield"])
def test_fit_save_load_assign_and_score(withheld, guide, tmp_path):
    data, later, answers, model, result = withheld
    if guide != "map":
        result = smile.fit(result.data, model, guide=guide, start=result, **BRIEF)
    assert score(result, answers)["top1"] > 0.6

    result.save(tmp_path / "fit.smile")
    bare, loaded = smile.load(tmp_path / "fit.smile"), smile.load(tmp_path / "fit.smile", model)
    pd.testing.assert_frame_equal(bare.mapping(), result.mapping())
    assert score(loaded, answers) == pytest.approx(score(result, answers))
    new = smile.Dataset({"source1": data.sources["source1"].loc[later]}, features=data.features.loc[later])
    assigned = loaded.assign(new).mapping()
    pd.testing.assert_frame_equal(assigned, result.assign(new).mapping())
    assert (assigned["cluster"] == data.anchors[later]).mean() >= 0.6


def test_directional_sources_recover_their_concentration(scripts):
    found = scripts["directional_sources"]["result"].parameters["source_concentration"]
    assert list(found.values()) == pytest.approx([60, 60, 60], rel=0.25)


def test_each_relation_recovers_its_own_matrix(scripts):
    result = scripts["relation_matrices"]["result"]
    for name, sign in (("alike", 1), ("opposite", -1)):
        spectrum = np.linalg.eigvalsh(result.parameters["relation_matrix"][name])
        assert (sign * spectrum > 1).all() and spectrum.mean() == pytest.approx(4 * sign, rel=0.3)
        pairs = result.data.related.query("relation == @name")
        assert auc(result.relatedness(pairs), pairs["label"]) > 0.85


def test_a_hierarchy_recovers_its_parents_and_only_a_true_one_is_tight(scripts):
    script = scripts["hierarchical_centers"]
    result, truth, parents = script["result"], script["truth"], script["parents"]
    rotation = orthogonal_procrustes(result.embeddings, truth.embeddings)[0]
    groups = truth.centers.loc[result.anchored_clusters].groupby(parents)
    directions = np.array([vonmises_fisher.fit(centers.to_numpy())[0] for _, centers in groups])
    assert (result.parameters["parent_directions"] @ rotation * directions).sum(1).min() > 0.95

    shuffled = pd.Series(np.random.default_rng(0).permutation(parents), parents.index)
    model = result.specification.replace(mixture=script["HierarchicalCenters"](shuffled))
    other = smile.fit(result.data, model, tolerance=0.01)
    assert result.parameters["tightness"] > 1.5 * other.parameters["tightness"]


def test_a_covariate_of_the_label_maps_more_codes(scripts):
    script = scripts["label_covariate"]
    mapped = [script[name].mapping()["cluster"] for name in ("result", "without")]
    right = [(each == script["truth"].clusters[each.index]).mean() for each in mapped]
    assert right[0] > right[1] + 0.1
    errors = script["result"].parameters["means"][:10] - script["truth"].sites["means"][:10]
    assert np.median(abs(errors)) < 0.2


def test_each_cluster_recovers_its_concentration():
    """At the script's own tolerance. A rough fit stops before the concentrations have settled."""
    script = runpy.run_path(str(FOLDER / "hierarchical_concentration.py"), run_name="__main__")
    fitted, true = np.log([script["result"].parameters["kappa"], script["truth"].sites["kappa"]])
    assert np.corrcoef(fitted, true)[0, 1] > 0.9 and abs(fitted - true).mean() < 0.35


def test_shared_words_recover_their_weight(scripts):
    assert scripts["shared_words"]["result"].parameters["words_which"] == pytest.approx(np.log(20), abs=1.5)


def test_the_stick_is_broken_as_the_clusters_are_sized(scripts):
    result = scripts["stick_breaking"]["result"]
    parts, sizes = result.parameters["sticks"]["found0"], result.clusters.value_counts().filter(like="new:")
    assert parts[0] == pytest.approx(sizes["new:1"] / sizes.sum(), abs=0.1)
