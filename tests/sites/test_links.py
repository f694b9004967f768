"""The probabilities of pairs, and the groups that follow from them."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pytest
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.stats import multivariate_normal, ortho_group
from sklearn.preprocessing import normalize

import smile_pyro as smile
from smile_pyro.data.checks.answers import PairAnswers
from smile_pyro.matching.links.findings import compare_in_bulk
from smile_pyro.matching.links.groups import changes
from smile_pyro.matching.links.hierarchy import average_linkage
from smile_pyro.matching.links.links import Links
from smile_pyro.matching.links.model import fit_weights, link_model
from smile_pyro.matching.links.transitivity import through_answers
from smile_pyro.matching.links.usage import Usage
from smile_pyro.matching.names.conflicts import KINDS, compare_names
from smile_pyro.results.sites import harmonize, space
from smile_pyro.review.links.outcomes import link_outcomes

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")


def all_pairs(result):
    return pd.DataFrame(itertools.combinations(result.data.codes, 2), columns=["code1", "code2"])


def alike(pairs, groups):
    return pairs["code1"].map(groups) == pairs["code2"].map(groups)


def groups_of(result):
    return result.crosswalk().set_index("code")["group"]


def test_the_first_day_finds_most_synonyms_and_is_not_sure_of_a_wrong_one(linked, truth, code, answers):
    pairs = all_pairs(linked)
    probability, same = linked.coassignment(pairs), alike(pairs, truth)
    grouped = alike(pairs, groups_of(linked))
    assert same[grouped].mean() > 0.95 and grouped[same].mean() > 0.7
    assert (probability >= 0.9).sum() > 10 and same[probability >= 0.9].all()
    twins = answers((code("north", "systolic pressure"), code("south", "diastolic pressure"), 0))
    assert linked.coassignment(twins).item() < 0.1
    assert len(linked._links.candidates) < len(pairs) / 4


def test_groups_agree_with_the_probabilities(linked):
    pairs, groups = all_pairs(linked), groups_of(linked)
    pairs = pairs.assign(p=linked.coassignment(pairs), inside=alike(pairs, groups))
    assert pairs["p"].between(0, 1).all() and pairs["inside"][pairs["p"] >= 0.75].all()
    assert (pairs[pairs["inside"]].groupby(pairs["code1"].map(groups))["p"].mean() >= 0.5).all()
    table = linked.crosswalk()
    assert table["code"].tolist() == linked.data.codes.tolist()
    assert table.groupby("group").apply(lambda g: g["group_name"].isin(g["description"]).all()).all()
    assert ((table["status"] == "alone") == ~table["group"].duplicated(keep=False)).all()


def test_answers_are_hard_and_transitive(linked, link, code, answers):
    a, b, c = code("north", "weight"), code("south", "ferritin"), code("west", "lactate")
    d, e = code("north", "potassium"), code("west", "potassium")
    assert groups_of(linked)[d] == groups_of(linked)[e]
    data = linked.data.replace(same=answers((a, b, 1), (b, c, 1), (d, e, 0), (c, d, 0)))
    result = link(data, linked)
    assert result.coassignment(answers((a, c, 1), (e, d, 0), (a, d, 0))).tolist() == [1, 0, 0]
    groups = groups_of(result)
    assert groups[a] == groups[b] == groups[c] and groups[d] != groups[e]
    assert result.crosswalk().set_index("code")["status"][[a, b, c]].eq("reviewed").all()
    assert result.embeddings.equals(linked.embeddings)
    assert "split" in changes(result.data, result.crosswalk())["change"].array
    with pytest.raises(smile.InputError, match=f"'{a}' = '{b}' = '{c}'"):
        linked.data.replace(same=answers((a, b, 1), (b, c, 1), (a, c, 0)))


def test_answers_teach_how_fine_a_group_is(linked, link):
    pairs = all_pairs(linked)
    before = linked.coassignment(pairs)
    doubtful = pairs[before.between(0.3, 0.7)]
    asked = doubtful.drop_duplicates("code1").drop_duplicates("code2")[::3]
    rest = doubtful[~doubtful.isin(asked.to_numpy().ravel()).any(axis=1)]
    strict, lenient = (
        link(linked.data.replace(same=asked.assign(label=label)), linked).coassignment(rest).mean()
        for label in (0, 1)
    )
    assert strict + 0.1 < before[rest.index].mean() < lenient - 0.1


def test_identifiers_survive_a_new_site(summaries, link):
    two = link(smile.Dataset.from_sites(summaries[1:], text_model=None))
    three = link(smile.Dataset.from_sites(summaries, text_model=None), two)
    before, after = two.crosswalk().set_index("code"), three.crosswalk().set_index("code")
    kept = after["group"][before.index] == before["group"]
    assert kept.mean() > 0.85
    assert changes(three.data, three.crosswalk())["codes"].sum() == (~kept).sum()
    whole = kept.groupby(before["group"]).transform("all")
    assert after["group_name"][before.index][whole].equals(before["group_name"][whole])


def test_anchors_and_a_vocabulary_name_their_groups(summaries, link, code):
    vocabulary = pd.DataFrame({"concept": ["K", "WBC"], "name": ["Potassium in serum", "Leukocytes"]})
    anchors = pd.Series({code("north", "potassium"): "K", code("south", "white cells"): "WBC"})
    data = smile.Dataset.from_sites(summaries, text_model=None, vocabulary=vocabulary, anchors=anchors)
    table = link(data).crosswalk().set_index("code")
    assert table.loc[code("west", "potassium"), ["group", "group_name"]].tolist() == [
        "K",
        "Potassium in serum",
    ]
    assert table["group_name"][code("south", "white cells")] == "Leukocytes"


def test_anchors_with_useless_names_make_no_other_pair_sure(link):
    rng, codes = np.random.default_rng(0), [f"{site}:{number}" for site in "ab" for number in range(40)]
    names = ["".join(rng.choice(list("abcdefghiklmnoprstuvz"), 8)) for _ in codes]
    features = pd.DataFrame({"code": codes, "description": names, "site": [code[0] for code in codes]})
    anchors = pd.Series({code: code[2:] for code in codes if int(code[2:]) < 12})
    result = link(smile.Dataset.from_names(features, text_model=None, anchors=anchors))
    pairs = all_pairs(result)
    assert result.coassignment(pairs[~alike(pairs, anchors)]).max() < 0.5


def test_explain_search_and_the_saved_file(linked, code, tmp_path):
    table = linked.explain(code("north", "ferritin"))
    assert table["nearest"][0] in (code("south", "ferritin"), code("west", "ferritin"))
    terms = table[list(linked._links.prior.index)]
    np.testing.assert_allclose(terms.sum(axis=1), table["log_odds"])
    assert linked.search("feritin").index[0] == groups_of(linked)[code("north", "ferritin")]
    with pytest.raises(smile.InputError, match="lacks 'nowhere:1'"):
        linked.explain("nowhere:1")
    linked.save(tmp_path / "result.smile")
    assert smile.load(tmp_path / "result.smile").crosswalk().equals(linked.crosswalk())
    assert "link_weights" in pyro.poutine.trace(linked.matcher).get_trace()


def test_linkage_is_that_of_scipy():
    first, second = np.triu_indices(12, 1)
    probability = np.random.default_rng(0).uniform(0.02, 1, len(first))
    free = SimpleNamespace(component=np.arange(12), anchor=np.full(12, -1), apart=np.zeros((0, 2), int))
    free.anchors_differ = PairAnswers.anchors_differ
    heights = average_linkage(first, second, probability, free).joined_at(first, second)
    np.testing.assert_allclose(heights, 1 - cophenet(linkage(1 - probability, "average")))


def test_an_answer_reaches_the_neighbours_of_its_codes():
    # Component 0 is two codes. Component 1 resembles one of them, and 2 the other.
    own = pd.Series([0.9, 0.1, 0.05, 0.8, 0.02, 0.3], [1, 1, 2, 2, 1 * 4 + 2, 2 * 4 + 3])
    pooled = through_answers(own, np.array([True, False, False, False]))
    assert pooled.to_dict() == pytest.approx({1: 0.9, 2: 0.8, 1 * 4 + 2: 0.72, 2 * 4 + 3: 0.3})


def test_comparing_details_in_bulk_passes_over_no_finding():
    names = [
        "stable angina",
        "unstable angina",
        "angina without pain",
        "angina pain",
        "left arm",
        "right arm",
    ]
    names += [
        "CD4/CD8 ratio",
        "CD8/CD4 ratio",
        "dose 5 mg",
        "dose 0.5 g",
        "Rh+",
        "Rh-",
        "nonvenous",
        "venous",
    ]
    texts = [*((name, "") for name in names), ("glucose", "mg/dL"), ("glucose", "s")]
    first, second = np.triu_indices(len(texts), 1)
    found = compare_in_bulk(texts, first, second)
    for row, (one, other) in enumerate(itertools.combinations(texts, 2)):
        for side, findings in enumerate(compare_names(one[0], other[0], one[1], other[1])[:2]):
            assert set(np.array(KINDS)[found[side, row]]) == {finding.kind for finding in findings}
    assert found[1].any(axis=1).sum() >= 6


def test_laplace_is_near_the_exact_posterior():
    prior = pd.DataFrame({"mean": [0.5], "x": [4.0]}, ["x"])
    x, same = np.linspace(-2, 2, 60), np.arange(60) % 5 < np.arange(60) / 15
    mean, covariance = fit_weights(link_model(prior, x[:, None], same, np.ones(60), np.zeros(60)))
    grid = np.linspace(-6, 6, 4001)
    logits = np.outer(grid, x)
    density = np.exp((same * logits - np.logaddexp(0, logits)).sum(axis=1) - (grid - 0.5) ** 2 / 8)
    assert mean.item() == pytest.approx(grid[density.argmax()], abs=0.005)
    assert covariance.item() == pytest.approx(np.cov(grid, aweights=density, ddof=0), rel=0.1)


def test_weights_keep_their_signs_at_the_best_point_of_a_grid():
    prior = pd.DataFrame({"mean": [0.5, -1.0], "x": [4.0, 1.0], "y": [1.0, 4.0]}, ["x", "y"])
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 2))
    same = x @ [1, 1] + rng.logistic(size=80) > 0
    model = link_model(prior, x, same, np.ones(80), np.zeros(80))
    grid = np.mgrid[0:2:201j, -1:0:101j].reshape(2, -1).T
    logits = grid @ x.T
    density = (same * logits - np.logaddexp(0, logits)).sum(axis=1)
    density += multivariate_normal(prior["mean"], prior[["x", "y"]]).logpdf(grid)
    assert fit_weights(model)[0][1] > 0.5
    assert fit_weights(model, np.array([1, -1]))[0] == pytest.approx(grid[density.argmax()], abs=0.006)


def test_answers_never_make_a_difference_between_names_count_for_a_pair(linked):
    links, codes = linked._links, linked.data.codes
    replaced = pd.Series(links.compared.features[:, links.prior.index.get_loc("word_replaced")], dtype=float)
    pairs = links.candidates.loc[replaced.nlargest(500).index].drop_duplicates("first")
    same = pd.DataFrame({"code1": codes[pairs["first"]], "code2": codes[pairs["second"]], "label": 1})
    answered = linked.data.replace(same=same)
    signs, older = links.prior["sign"], Links(answered, links.compared, links.prior.drop(columns="sign"))
    assert (older.weights.mean * signs).min() < 0
    for start in (links, older):
        refit = start.answered(answered, lambda: space(linked._estimate))
        assert (refit.weights.mean * signs).min() >= 0


def test_sources_are_aligned_on_seeds_and_noise_gives_no_evidence():
    rng, site = np.random.default_rng(0), np.repeat([0, 1], 80)
    own, noise = normalize(rng.normal(size=(80, 8))), normalize(rng.normal(size=(80, 8)))
    seed = np.where(np.arange(160) % 80 < 40, np.arange(160) % 80, np.arange(160))
    rest = np.arange(40, 80)
    usage = Usage(np.r_[own, normalize(own @ ortho_group.rvs(8, random_state=0) + 0.2 * noise)], site, seed)
    assert usage.evidence(rest, rest + 80).min() > 0 > np.median(usage.evidence(rest, rest[::-1] + 80))
    assert Usage(np.r_[own, noise], site, seed).separation < 0.2


def test_a_link_whose_doses_conflict_is_marked_and_not_exported(linked, hospitals):
    links, table = linked._links, linked.crosswalk()
    group = table["group"][table["description"] == "Warfarin 5 mg tablet"].iloc[0]
    members = table["code"][table["group"] == group]
    features = linked.data.features.copy()
    features.loc[members, "description"] = [f"Warfarin {dose} mg" for dose in (5, 0.5, 50)[: len(members)]]
    changed = Links(linked.data.replace(features=features), links.compared, links.prior)

    outcomes = link_outcomes(changed, 0.0, None, 0.9)[0].set_index("code").loc[members]
    marked = outcomes["conflicts"].str.contains(" mg against ")
    assert marked.sum() == len(members) - 1 and ((outcomes["cluster"] == "") == marked).all()
    site = outcomes["site"][marked].iloc[0]
    recoded = harmonize(changed, hospitals[0][site], site)
    assert set(recoded["group_status"][recoded["group"] == group]) == {"in conflict"}
