import pandas as pd
import pytest

from smile_pyro import InputError, simulate
from smile_pyro.data.withholding import read_answers, withhold, write_answers


@pytest.fixture(scope="module")
def data():
    return simulate(num_codes=400, width=6, anchored_share=0.8, pair_share=0.01, uniform_prior=False).data


def rows(table):
    return sorted(table.itertuples(index=False, name=None))


def test_anchors_and_pairs_are_split_without_loss(data):
    training, answers = withhold(data)
    hidden = answers.clusters
    assert list(training.codes) == list(data.codes)
    assert pd.concat([training.anchors, hidden.cluster]).sort_index().equals(data.anchors.sort_index())
    assert ((hidden.kind == "known") == hidden.cluster.isin(training.anchors)).all()
    assert hidden.cluster[hidden.kind == "new"].nunique() == 8
    known = (hidden.kind == "known").sum()
    assert known / (known + len(training.anchors)) == pytest.approx(0.25, abs=0.07)
    for name in ("similar", "related"):
        kept, held = getattr(training, name), getattr(answers, name)
        assert rows(pd.concat([kept, held])) == rows(getattr(data, name))
        assert not {*kept.code1, *kept.code2} & set(hidden.index)
        assert (held.code1.isin(hidden.index) | held.code2.isin(hidden.index)).all()


def test_a_known_cluster_keeps_an_anchor(data):
    training, answers = withhold(data, cluster_share=0, code_share=1)
    assert sorted(training.anchors) == sorted(set(data.anchors))
    assert set(answers.clusters.kind) == {"known"}


def test_priors_and_candidates_give_nothing_away(data):
    free = data.codes.difference(data.anchors.index)[0]
    hints = pd.DataFrame({"code": free, "cluster": data.anchors.unique(), "probability": 0.01})
    hinted = data.replace(
        prior=pd.concat([hints, data.anchors.reset_index().assign(probability=1.0)]),
        candidates=pd.DataFrame({"code1": free, "code2": data.anchors.index}),
    )
    training, answers = withhold(hinted)
    assert not set(training.prior.code) & set(answers.clusters.index)
    assert set(training.prior.cluster) == set(training.anchors)
    assert {*training.candidates.code1, *training.candidates.code2} == {free, *training.anchors.index}


def test_without_anchors_a_share_of_pairs_is_held_out(data):
    twice = pd.concat([data.related.assign(relation=name) for name in ("treats", "causes")])
    training, answers = withhold(data.replace(anchors=None, related=twice), pair_share=0.3)
    assert answers.clusters.empty
    assert len(answers.similar) == round(0.3 * len(data.similar)) == len(data.similar) - len(training.similar)
    assert len(answers.related) and training.related.merge(answers.related, on=["code1", "code2"]).empty


def test_seeds(data):
    first, again, other = (withhold(data, seed=seed)[1].clusters for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_bad_requests(data):
    with pytest.raises(InputError, match="code_share"):
        withhold(data, code_share=25)
    with pytest.raises(InputError, match="nothing to withhold"):
        withhold(data.replace(anchors=None, similar=None, related=None))


def test_round_trip_and_overwriting(data, tmp_path):
    answers = withhold(data)[1]
    write_answers(answers, tmp_path)
    for name in ("clusters", "similar", "related"):
        assert getattr(read_answers(tmp_path), name).to_dict() == getattr(answers, name).to_dict()
    with pytest.raises(InputError, match="already exists"):
        write_answers(answers, tmp_path)
    write_answers(withhold(data.replace(related=None))[1], tmp_path, overwrite=True)
    assert read_answers(tmp_path).related.empty


def test_codes_stay_text(tmp_path):
    (tmp_path / "answers").mkdir()
    (tmp_path / "answers/clusters.csv").write_text("code,cluster,kind\n008,1.10,new\nNA,1.1,known\n")
    assert read_answers(tmp_path).clusters.cluster.to_dict() == {"008": "1.10", "NA": "1.1"}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("other", "", "has no answers"),
        ("clusters", "code,cluster\na,x\n", "no column 'kind'"),
        ("clusters", "code,cluster,kind\na,x,old\n", "known or new"),
        ("clusters", "code,cluster,kind\na,x,new\na,y,new\n", "'a' twice"),
        ("similar", "code1,code2,label\na,b,1\na,c,2\n", "data row 2"),
    ],
)
def test_bad_answers(tmp_path, name, text, message):
    (tmp_path / "answers").mkdir()
    (tmp_path / f"answers/{name}.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_answers(tmp_path)
