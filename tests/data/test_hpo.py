import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score


def test_two_institutions_overlap_in_part(hpo_example):
    data = hpo_example[0]
    omim, orphanet, text = (set(data.sources[name].index) for name in ("omim", "orphanet", "text"))
    np.testing.assert_allclose([len(omim), len(orphanet), len(omim & orphanet)], [3400, 3500, 2400], rtol=0.1)
    assert text == set(data.codes)
    assert data.features.description["HP:0001250"] == "Seizure"


def test_every_code_is_an_anchor_or_an_answer(hpo_example):
    data, answers, *_ = hpo_example
    clusters = pd.concat([data.anchors, answers.clusters.cluster])
    assert sorted(clusters.index) == sorted(data.codes)
    assert clusters.value_counts().between(3, 25).mean() > 0.99
    assert set(answers.clusters.kind) == {"known", "new"}
    assert clusters["HP:0000821"] == clusters["HP:0000836"] != clusters["HP:0001250"]  # thyroid, seizure


def test_related_pairs_come_from_diseases_that_the_embeddings_did_not_see(hpo_example):
    *_, embedded, paired = hpo_example
    assert len(embedded) > len(paired) > 1000 and not embedded & paired


def test_a_code_is_as_often_in_a_negative_related_pair_as_in_a_positive_one(hpo_example):
    data, answers, *_ = hpo_example
    ends = pd.concat([data.related, answers.related]).melt(id_vars="label", value_name="code")
    counts = pd.crosstab(ends.code, ends.label.to_numpy())
    assert (counts[0] - counts[1]).abs().sum() < 0.1 * len(ends)


@pytest.mark.parametrize(("name", "source"), [("similar", "text"), ("related", "omim")])
def test_pairs_are_learnable_but_not_trivial(hpo_example, name, source):
    vectors, pairs = hpo_example[0].sources[source], getattr(hpo_example[1], name)
    pairs = pairs[pairs.code1.isin(vectors.index) & pairs.code2.isin(vectors.index)]
    cosine = (vectors.loc[pairs.code1].to_numpy() * vectors.loc[pairs.code2].to_numpy()).sum(1)
    assert 0.55 < roc_auc_score(pairs.label, cosine) < 0.95
