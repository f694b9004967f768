"""`fit`: recovery of a simulated truth, awkward studies, bad requests and global state."""

import random
import warnings

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import smile_pyro as smile
from smile_pyro import SmileModel
from smile_pyro.evaluation import baselines
from smile_pyro.evaluation.metrics import ami, calibration_error, relative_accuracy

pytestmark = pytest.mark.filterwarnings(
    "ignore::smile_pyro.ConvergenceWarning", "ignore::smile_pyro.InputWarning"
)

BRIEF = {"max_rounds": 1, "tolerance": 1.0}  # for what holds of any fit, however rough


def small(**settings):
    usual = {
        "num_codes": 60,
        "num_clusters": 6,
        "rank": 3,
        "width": 8,
        "withheld_share": 0.25,
        "pair_share": 0.1,
    }
    return smile.simulate(**usual | settings)


def check_sound(result):
    for table in (result.embeddings, result.centers):
        np.testing.assert_allclose(np.linalg.norm(table, axis=1), 1, atol=1e-4)
    np.testing.assert_allclose(result.membership(top=None).groupby("code")["probability"].sum(), 1, atol=1e-5)
    assert np.isfinite([*result.losses.values(), *result.history["objective"]]).all()
    assert result.clusters[result.data.anchors.index].tolist() == result.data.anchors.tolist()
    assert (result.data.features["category"].groupby(result.clusters).nunique() == 1).all()
    assert result.mapping().notna().all(axis=None)


@pytest.mark.parametrize(
    ("model", "guide"),
    [(SmileModel.paper(6, 50), "map"), (SmileModel(6, 50), "meanfield")],
    ids=["paper", "default"],
)
def test_the_papers_simulation_is_recovered_far_better_than_by_svd(model, guide):
    data, truth = smile.simulate(width=100, source_concentration=42)
    result, free = (
        smile.fit(data, model, guide=guide, max_rounds=10 if guide == "meanfield" else 100, progress=False),
        data.codes.difference(data.anchors.index),
    )
    assert result.converged
    plain = relative_accuracy(baselines.svd(data, 6), truth.embeddings)
    assert relative_accuracy(result.embeddings, truth.embeddings) > plain + 0.1
    assert ami(result.clusters[free], truth.clusters[free]) > 0.9


@pytest.mark.slow
def test_parameters_are_recovered_from_a_draw_of_the_model():
    data, truth = small(
        num_codes=400,
        num_clusters=15,
        rank=4,
        width=12,
        concentration=40,
        from_model=True,
        noise=0.6,
        center_mean=0,
        loading_mean=0,
    )
    model = SmileModel(4, 15, sources=smile.Sources("isotropic"), normalize=False)
    result = smile.fit(data, model, guide="meanfield", max_rounds=15)
    found = result.parameters
    assert found["concentration"] == pytest.approx(40, rel=0.25)
    assert found["noise"] == pytest.approx(0.6, rel=0.06)
    assert found["similar_slope"] == pytest.approx(5, rel=0.2)
    assert np.trace(found["related_matrix"]) / 4 == pytest.approx(5, rel=0.25)
    stretch = [
        np.linalg.svd(each["source1"], compute_uv=False) for each in (found["loadings"], truth.loadings)
    ]
    np.testing.assert_allclose(*stretch, rtol=0.2)


def test_settings_and_the_share_of_new_codes_come_from_the_data_and_noise_is_ignored():
    data, truth = small(
        num_codes=900,
        num_clusters=150,
        rank=12,
        width=40,
        pair_share=0,
        from_model=True,
        noise=1.4,
        center_mean=0,
        loading_mean=0,
    )
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 40)), data.codes)
    result = smile.fit(data.replace(sources=data.sources | {"noise": noise}), tolerance=0.005)
    mapping = result.mapping()
    clusters = truth.clusters[mapping.index]
    assert 10 <= result.settings["rank"] <= 16 and result.settings["num_clusters"] == pytest.approx(
        150, rel=0.15
    )
    assert mapping["probability_new"].mean() == pytest.approx(1 - clusters.isin(data.anchors).mean(), abs=0.1)
    assert calibration_error(mapping["probability"], mapping["cluster"] == clusters) < 0.08
    assert result.contributions["share"]["noise"] < 0.03 < result.contributions["share"].drop("noise").min()


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_results_specification_gives_the_same_fit(seed):
    result = smile.fit(small(num_sources=2, pair_share=0, seed=seed).data, tolerance=0.05)
    again = smile.fit(result.data, result.specification, tolerance=0.05)
    assert again.settings == result.settings and ami(again.clusters, result.clusters) > 0.99


@pytest.mark.parametrize("each", [2, 5])
def test_codes_do_not_look_new_for_equal_anchors_or_for_other_sources(each):
    """The first codes of each cluster are its anchors, so the third source holds hardly any."""
    data, truth = small(
        num_codes=500,
        num_clusters=50,
        rank=8,
        width=20,
        pair_share=0,
        from_model=True,
        noise=0.5,
        center_mean=0,
        loading_mean=0,
        withheld_share=0,
        uniform_prior=False,
    )
    mapping = smile.fit(
        data.replace(anchors=data.anchors.groupby(data.anchors).head(each)), tolerance=0.05
    ).mapping()
    new = ~truth.clusters[mapping.index].isin(data.anchors)
    assert mapping["probability_new"].mean() == pytest.approx(new.mean(), abs=0.12)


def duplicates(data):
    table = data.sources["source1"].copy()
    table.iloc[:30] = table.iloc[0]
    return data.replace(sources={"only": table})


def in_categories(data):
    category = data.anchors.map(lambda name: "ab"[int(name[-1]) % 2]).reindex(data.codes)
    return data.replace(
        features=category.fillna("c")
        .mask(data.codes == data.codes.difference(data.anchors.index)[0], "d")
        .rename("category")
        .reset_index()
    )


AWKWARD = {
    "no anchors": lambda data: data.replace(anchors=None),
    "sources alone": lambda data: smile.Dataset(data.sources),
    "30 codes of one source": lambda data: data.subset(data.codes[:30]).replace(
        sources={"a": data.sources["source1"][:30]}
    ),
    "3 codes": lambda data: smile.Dataset({"a": data.sources["source1"][:3]}),
    "singletons, and only positive pairs": lambda data: data.replace(
        anchors=pd.Series(data.codes[:40], data.codes[:40]),
        related=data.related.query("label == 1")[["code1", "code2"]],
    ),
    "one anchor, and one negative pair": lambda data: data.replace(
        anchors=data.anchors[:1], similar=data.similar.query("label == 0")[:1], related=None
    ),
    "all anchored": lambda data: data.subset(data.anchors.index),
    "duplicate vectors": duplicates,
    "categories": in_categories,
    "no complete source, and candidates": lambda data: data.replace(
        sources={"a": data.sources["source1"][20:], "b": data.sources["source2"]},
        candidates=data.similar.query("label == 1")[["code1", "code2"]],
    ),
}


@pytest.mark.parametrize("model", [None, SmileModel.paper()], ids=["default", "paper"])
@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_awkward_studies_give_sound_results(change, model):
    data = change(small(num_sources=2).data)
    result = smile.fit(data, model, guide="meanfield", **BRIEF)
    check_sound(result)
    check_sound(result.assign({name: table[:2] for name, table in data.sources.items()}))


@pytest.mark.parametrize("off", ["mixture", "similar", "related"])
@pytest.mark.parametrize("build", [SmileModel, SmileModel.paper])
def test_a_weight_of_zero_is_the_same_as_no_data(build, off):
    data = small(num_sources=1).data
    result = smile.fit(data, build(3, 6, weights={off: 0}), **BRIEF)
    check_sound(result)
    if off != "mixture":
        without = smile.fit(data.replace(**{off: None}), build(3, 6), **BRIEF)
        pd.testing.assert_frame_equal(result.embeddings, without.embeddings)


def test_more_clusters_than_the_data_fill():
    check_sound(smile.fit(duplicates(small().data), SmileModel.paper(3, 60), max_rounds=3, tolerance=0.1))


def test_a_prior_of_zero_rules_a_cluster_out():
    data = small(pair_share=0).data
    first = smile.fit(data, SmileModel(3, 6), **BRIEF).mapping().sort_values("probability").iloc[-1]
    prior = pd.DataFrame({"code": [first.name], "cluster": [first["cluster"]], "probability": [0.0]})
    for model in (None, SmileModel.paper(3, 6)):
        listed = smile.fit(data.replace(prior=prior), model, **BRIEF).membership(top=None)
        assert first["cluster"] not in listed["cluster"][listed["code"] == first.name].tolist()


def test_one_seed_gives_one_result_and_no_global_state_changes():
    data = small(pair_share=0.35, center_mean=0, num_sources=2).data

    def state():
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        store = {name: value.item() for name, value in pyro.get_param_store().items()}
        return generators, store, torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()

    with pyro.get_param_store().scope():
        pyro.param("noise_covariance", torch.tensor(3.0))
        before = state()
        first = smile.fit(data, guide="meanfield", seed=3, **BRIEF)
        smile.fit(small(seed=1, pair_share=0).data, dtype="float64", **BRIEF).assign(data.sources)
        with torch.no_grad():
            second = smile.fit(data, guide="meanfield", seed=3, **BRIEF)
        assert state() == before
    pd.testing.assert_frame_equal(first.embeddings, second.embeddings, check_exact=True)
    pd.testing.assert_frame_equal(first.membership(), second.membership(), check_exact=True)


def test_a_fit_that_has_not_converged_says_so():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = smile.fit(small(pair_share=0).data, SmileModel(3, 6), max_rounds=1, tolerance=0)
    assert not result.converged and [each.category for each in caught] == [smile.ConvergenceWarning]


class Largest(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.shapes = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        if isinstance(output, torch.Tensor) and output.layout == torch.strided:
            self.shapes.add(output.shape)
        return output


@pytest.mark.slow
def test_a_large_fit_holds_no_table_of_codes_by_clusters(monkeypatch):
    monkeypatch.setattr("smile_pyro.distributions.sparse.BLOCK_ELEMENTS", 2**16)
    monkeypatch.setattr("smile_pyro.inference.start.seeding._BLOCK", 300)
    data = small(
        num_codes=1100, num_clusters=450, rank=6, num_sources=2, from_model=True, noise=0.3, pair_share=0.001
    ).data
    with Largest() as watch:
        result = smile.fit(data, SmileModel(6, 450, shrinkage=1), guide="meanfield", **BRIEF)
        result.mapping(), result.neighbors(data.codes[0]), result.assign(data.sources)
    assert not [shape for shape in watch.shapes if sum(size >= 420 for size in shape) > 1]


def test_mapped_sources_give_the_same_fit(tmp_path):
    data = small(pair_share=0).data
    (tmp_path / "sources").mkdir()
    for name, table in data.sources.items():
        np.save(tmp_path / "sources" / f"{name}.npy", table.to_numpy())
        (tmp_path / "sources" / f"{name}.codes.txt").write_text("\n".join(table.index))
    held, mapped = (
        smile.fit(smile.read_study(tmp_path, mmap=mmap), SmileModel(3, 6), **BRIEF) for mmap in (False, True)
    )
    assert all(source.on_disk for source in mapped.model.data.stacks().values())
    pd.testing.assert_frame_equal(held.embeddings, mapped.embeddings, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"data": {}}, "Dataset"),
        ({"model": SmileModel}, "model must be"),
        ({"model": SmileModel(rank=50)}, "rank is 50"),
        ({"model": SmileModel.paper(rank=9)}, "at most 8"),
        ({"model": SmileModel(num_clusters=2)}, "anchored and new"),
        ({"model": SmileModel(num_clusters=61)}, "only 60 codes"),
        ({"model": SmileModel(new_clusters={"drug": 2})}, "drug"),
        ({"model": SmileModel(weights={"mixture": 0}), "guide": "meanfield"}, "weight above 0"),
        ({"guide": "nuts"}, "guide"),
        ({"seed": -1}, "seed"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"dtype": torch.float16}, "dtype"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_bad_requests_are_named(arguments, named):
    with pytest.raises(smile.InputError, match=named):
        smile.fit(**{"data": small().data} | arguments)


def test_a_fit_too_large_for_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr("smile_pyro.inference.start.memory.free_bytes", lambda: 1000)
    with pytest.raises(smile.InputError, match=r"needs about [\d.]+ GB"):
        smile.fit(small().data)


def test_a_weak_last_axis_does_not_let_partly_overlapping_sources_inflate_the_rank():
    size = {"num_codes": 300, "num_clusters": 15, "rank": 5, "concentration": 40, "noise": 2.0}
    unknown = {"anchored_share": 0, "pair_share": 0, "uniform_prior": False}
    data = smile.simulate(**size, **unknown, center_mean=0, from_model=True, seed=14).data
    result = smile.fit(data, smile.SmileModel(normalize=False), max_rounds=1, tolerance=1, progress=False)
    assert result.settings["rank"] == 5
