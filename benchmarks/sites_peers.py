"""Other ways to link sites by their names. Each gives a score for every two codes."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.feature_extraction.text import TfidfVectorizer


def by_tfidf(features):
    spelling = TfidfVectorizer(analyzer="char_wb", ngram_range=(2, 4), sublinear_tf=True)
    rows = spelling.fit_transform(features["description"])
    return (rows @ rows.T).toarray().clip(0, 1)


def linkage_f1(cosines, pairs):
    """The F1 of average linkage at the cut that scores best, which favours it."""
    tree, scores = linkage(squareform(1 - cosines, checks=False), "average"), []
    for cut in np.arange(0.1, 0.9, 0.05):
        cluster = fcluster(tree, cut, "distance")
        joined = cluster[pairs["first"]] == cluster[pairs["second"]]
        scores.append(2 * (joined & pairs["same"]).sum() / (joined.sum() + pairs["same"].sum()))
    return max(scores)


def by_splink(features):
    """Splink 5's probability, trained without labels on the name, its first and last words and the unit."""
    import splink.comparison_library as compare
    from splink import DuckDBAPI, Linker, SettingsCreator, block_on

    names = features["description"].str.lower()
    words = names.str.findall(r"\w+")
    table = features.reindex(columns=["site", "unit"], fill_value="").assign(
        unique_id=range(len(features)), name=names, head=words.str[0], tail=words.str[-1]
    )
    table = (
        table.assign(unit=table["unit"].str.lower()).astype(object).replace("", None).reset_index(drop=True)
    )
    comparisons = [
        compare.JaroWinklerAtThresholds("name", [0.95, 0.88, 0.8, 0.7]),
        *(compare.NameComparison(word) for word in ("head", "tail")),
        *([compare.ExactMatch("unit")] if table["unit"].notna().any() else []),
    ]
    settings = SettingsCreator("link_only", comparisons, blocking_rules_to_generate_predictions=["1 = 1"])
    sites = [rows.drop(columns="site").astype({"unique_id": int}) for _, rows in table.groupby("site")]
    linker = Linker(list(map(DuckDBAPI().register, sites)), settings, log_level="ERROR")
    linker.training.estimate_probability_two_random_records_match([block_on("head")], recall=0.8)
    linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=0)
    for word in ("head", "tail"):
        linker.training.estimate_parameters_using_expectation_maximisation(block_on(word))
    found = linker.inference.predict().as_pandas_dataframe()
    scores = np.zeros((len(table), len(table)))
    scores[found["unique_id_l"], found["unique_id_r"]] = found["match_probability"]
    return scores + scores.T
