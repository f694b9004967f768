"""The bound against enumeration and simulation, and the guarantee through real sheets."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smile_pyro as smile
from smile_pyro import InputError, InputWarning
from smile_pyro.exports import apply_review, guarantee, review_progress, write_omop, write_sssom
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table
from smile_pyro.review.advice import audit_advice
from smile_pyro.review.audit.bounds import looks, missed_errors
from smile_pyro.review.guarantee import certify
from smile_pyro.review.proposals import open_proposals
from smile_pyro.review.sheet import review_table

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")


@pytest.mark.parametrize("risk", [0.05, 0.3])
def test_the_bound_fails_rarely_over_every_possible_sample(risk):
    size, drawn = 16, 6  # A list of errors alone is the worst case: any other's errors are a head of it.
    samples = np.array([np.isin(range(size), each) for each in itertools.combinations(range(size), drawn)])
    bound = missed_errors(np.arange(drawn + 1), size, drawn, risk, 0.5)
    failed = ((~samples).cumsum(1) > bound[samples.cumsum(1)]).any(1)
    assert risk / 4 < failed.mean() <= risk


def test_the_bound_is_near_the_exact_one_for_a_single_head():
    size, drawn, risk = 2000, 400, 0.02
    for found, bound in enumerate(missed_errors(np.arange(12), size, drawn, risk, 0.95)):
        exact = np.flatnonzero(stats.hypergeom.cdf(found, size, np.arange(size), drawn) > risk)[-1] - found
        assert exact <= bound <= 2 * exact


def test_no_threshold_at_any_look_of_any_audit_fails_more_than_the_risk():
    assert sum(sum(looks(number, 10_000, 100).values()) for number in range(1, 40)) <= 1 + 1e-12
    rng, size, failures = np.random.default_rng(0), 900, np.zeros(1000, bool)
    for number in (1, 2, 3):
        draws = rng.permuted(np.tile(np.arange(size), (len(failures), 1)), axis=1)[:, :200]  # of 200 errors
        for drawn, share in looks(number, size, 100).items():
            bound = missed_errors(np.arange(drawn + 1), size, drawn, 0.2 * share, 0.9)
            failures |= ((draws >= drawn).cumsum(1) > bound[(draws < drawn).cumsum(1)]).any(1)
    assert 0.05 < failures.mean() <= 0.2


def test_the_sample_is_random_marked_and_first(audited_fit):
    sheets = [review_table(audited_fit, precision=0.9, seed=seed) for seed in (0, 0, 1)]
    assert sheets[0].equals(sheets[1]) and sheets[0]["audit"].tolist() == ["yes"] * 100 + [""] * 300
    first, _, other = (set(sheet["code"][:100]) for sheet in sheets)
    assert 10 < len(first & other) < 40  # 25 by chance
    plain = review_table(audited_fit, audit=0)
    assert plain["probability"].is_monotonic_decreasing and not "".join(
        plain["audit"] + plain["audit_record"]
    )


def test_an_audit_gives_a_true_guarantee_before_and_after_a_refit(second_fit, truth):
    for promise in (guarantee(second_fit.data, 0.9), guarantee(second_fit, 0.9)):
        accepted = promise.accepted
        assert (accepted["cluster"] == truth[accepted.index]).mean() >= 0.9 and len(accepted) > 250
        assert not accepted.index.isin(second_fit.data.anchors.index).any()
        assert (promise.audited, promise.more_audits) == (100, 0)
        assert promise.threshold == accepted["probability"].min()
        assert f"With 90% confidence, at least 90% of the {len(accepted)} accepted" in str(promise)
    assert accepted["cluster"].equals(second_fit.mapping()["cluster"][accepted.index])
    assert guarantee(second_fit, promise.best_precision) and not guarantee(second_fit, 0.9, 0.99999)
    assert not guarantee(second_fit, promise.best_precision + 1e-6)


def test_the_audits_that_are_asked_for_continue_the_sample_and_suffice(second_fit, review, audit_rows):
    promise = guarantee(second_fit, 0.96)
    assert not promise and promise.threshold == math.inf
    assert f"about {promise.more_audits} more audits" in str(promise)
    data = review(second_fit, audit_rows, precision=0.96, audit=promise.more_audits)
    assert len(data.anchors) == 130 + promise.more_audits and data.audits.equals(second_fit.data.audits)
    assert guarantee(data, 0.96).audited == 100 + promise.more_audits and guarantee(data, 0.96)
    assert guarantee(second_fit, 0.9999).more_audits is None


def test_a_sampled_row_that_is_not_confirmed_counts_as_wrong(audited_fit, audit_rows, tmp_path):
    sheet = audit_rows(review_table(audited_fit, precision=0.9).set_index("code"))

    def promise(fate):
        sheet.loc[sheet.index[:12], "decision"] = fate
        write_table(sheet[sheet["decision"] != "deleted"].reset_index(), tmp_path / "a.csv", overwrite=True)
        return guarantee(apply_review(audited_fit.data, tmp_path / "a.csv"), 0.9)

    wrong, promises = (
        promise("no match"),
        {fate: promise(fate) for fate in ("", "ignore", "reject", "deleted")},
    )
    for fate, each in promises.items():
        assert not each and each.best_precision == wrong.best_precision, fate
    assert promises[""].more_audits == 12


def test_rows_that_the_reviewer_chose_cannot_earn_a_guarantee(audited_fit, review, audit_rows, truth):
    def only_others(sheet):
        return sheet.assign(decision=truth[sheet.index].where(sheet["audit"] == "", ""))

    assert review(audited_fit, only_others, precision=0.9).audits.empty

    def nearly_all(sheet):  # The few that are left could be all the errors that the sample missed.
        return sheet.assign(decision=[*truth[sheet.index[:360]], *[""] * 40])

    assert not guarantee(review(audited_fit, nearly_all, precision=0.9), 0.9)


def test_imported_anchors_and_changed_rows_do_not_count(audited_fit, second_fit, review, audit_rows):
    assert not guarantee(second_fit.data.replace(decisions=None), 0.9)
    victim = guarantee(second_fit, 0.9).accepted.index[0]

    def fill(sheet):
        sheet.loc[victim, "proposal"] = "another"
        return audit_rows(sheet)

    with pytest.warns(InputWarning, match="has changed in 1 row"):
        promise = guarantee(review(audited_fit, fill, precision=0.9), 0.9)
    assert promise and victim not in promise.accepted.index


def test_a_new_audit_gets_less_of_the_risk_and_a_repeated_sheet_nothing(
    audited_fit, second_fit, review, audit_rows
):
    again = review(audited_fit, audit_rows, second_fit.data, precision=0.9)
    assert again.audits.equals(second_fit.data.audits) and again.decisions.equals(second_fit.data.decisions)
    other = review(audited_fit, audit_rows, second_fit.data, precision=0.9, seed=1)
    assert other.audits.groupby("audit")["key"].nunique().to_dict() == {1: 1, 2: 1}
    later = second_fit.data.replace(audits=second_fit.data.audits.assign(audit=3))
    assert guarantee(later).best_precision < guarantee(second_fit.data).best_precision


def test_the_record_outlasts_a_study_folder_and_a_saved_result(second_fit, reloaded, tmp_path):
    smile.write_study(second_fit.data, tmp_path)
    for data in (smile.read_study(tmp_path), reloaded(second_fit).data):
        pd.testing.assert_frame_equal(guarantee(data, 0.9).accepted, guarantee(second_fit.data, 0.9).accepted)
    audits = second_fit.data.audits
    for broken in (audits.assign(draw=1), audits.assign(rank=0), audits.assign(batch=audits["rank"])):
        with pytest.raises(InputError, match="Restore the table"):
            second_fit.data.replace(audits=broken)


def test_exports_take_a_precision(audited_fit, second_fit, tmp_path):
    promise = guarantee(second_fit, 0.9)
    write_sssom(second_fit, tmp_path / "map.tsv", precision=0.9)
    rows = pd.read_csv(tmp_path / "map.tsv", sep="\t", comment="#")
    assert set(rows["subject_id"][rows["confidence"].notna()]) == set("code:" + promise.accepted.index)
    assert f'#comment: "{promise}' in (tmp_path / "map.tsv").read_text()

    concepts = pd.DataFrame({"cluster": second_fit.anchored_clusters, "concept_id": range(1, 7)})
    options = {"concepts": concepts.assign(vocabulary_id="X"), "source_vocabulary": "L", "overwrite": True}
    write_omop(second_fit, tmp_path / "map.csv", precision=0.9, **options)
    mapped = read_table(tmp_path / "map.csv").query("target_concept_id != '0'")["source_code"]
    assert set(mapped) == {*promise.accepted.index, *second_fit.data.anchors.index}
    with pytest.warns(InputWarning, match=r"No proposal was exported.*more audits"):
        write_omop(audited_fit, tmp_path / "map.csv", precision=0.9, **options)
    assert (read_table(tmp_path / "map.csv")["target_concept_id"] != "0").sum() == 30
    with pytest.raises(InputError, match="not both"):
        write_omop(second_fit, tmp_path / "map.csv", precision=0.9, min_probability=0.5, **options)


def test_progress_is_a_share_of_codes_and_of_use(second_fit):
    table, data = review_progress(second_fit, 0.9), second_fit.data
    settled, counts = (
        [*data.anchors.index, *guarantee(second_fit, 0.9).accepted.index],
        data.features["count"],
    )
    expected = [len(settled), len(settled) / 430, counts[settled].sum() / counts.sum()]
    np.testing.assert_allclose(table.loc["settled"], expected)
    assert table["codes"][["imported", "reviewed"]].tolist() == [30, 100]
    np.testing.assert_allclose(table.drop("settled").sum(), [430, 1, 1])


@pytest.mark.parametrize("value", [95, 0, 1, math.nan, "0.9"])
def test_bad_shares_are_refused(second_fit, value):
    for name in ("precision", "confidence"):
        with pytest.raises(InputError, match=name):
            guarantee(second_fit, **{name: value})


def test_a_sheet_that_continues_an_unknown_audit_says_so(audited_fit, second_fit, review, audit_rows):
    with pytest.warns(InputWarning, match="continues an audit that the dataset has no record of"):
        assert review(second_fit, audit_rows, audited_fit.data, audit=100).audits.empty


def test_what_is_accepted_comes_last_and_is_marked_and_no_audit_is_asked_that_cannot_pay(second_fit):
    sheet, accepted = review_table(second_fit, precision=0.9), guarantee(second_fit, 0.9).accepted.index
    assert set(sheet["code"][-len(accepted) :]) == set(accepted) and not "".join(sheet["audit"])
    assert sheet["status"].tolist() == [""] * (len(sheet) - len(accepted)) + ["accepted"] * len(accepted)


@pytest.mark.parametrize("precision", [0.9, 0.96])
def test_the_sheet_and_the_guarantee_and_the_advice_give_one_size(audited_fit, precision):
    promise, table = guarantee(audited_fit, precision), open_proposals(audited_fit)
    assert (review_table(audited_fit, precision=precision)["audit"] == "yes").sum() == promise.more_audits
    should, text = audit_advice(audited_fit.data, table, promise, None)
    assert should == promise.within_reach == (f"first {promise.more_audits} rows" in text)


def test_an_audit_that_is_unlikely_to_succeed_is_not_advised(audited_fit):
    table = open_proposals(audited_fit).assign(probability=0.95)
    should, text = audit_advice(audited_fit.data, table, certify(audited_fit.data, table, 0.95, 0.9), None)
    assert not should and "unlikely to prove 95%" in text and "is within reach: pass --precision 0." in text
