"""What public studies say about the weights of the evidence, before any code is reviewed."""

from pathlib import Path

import pandas as pd

TABLE = Path(__file__).with_name("prior.csv")


def name_prior(text_model: bool) -> pd.DataFrame:
    """Independent normal priors for the weights of `Matches`, as ``benchmarks/name_prior.py`` fitted them.

    If some candidate fits a code, candidate k does with probability ``p = softmax(features @ which)``. The
    log-odds that one fits are ``intercept + (p @ features) @ whether + surroundings @ surroundings' weights
    + certainty * (p @ p)``.

    Parameters
    ----------
    text_model : bool
        Whether the names were matched with a text model, or by n-grams alone.

    Returns
    -------
    DataFrame
        ``mean`` and ``sd``, indexed by ``term`` and ``feature``. The terms are ``which``, ``whether``,
        ``surroundings``, and the single weights ``certainty`` and ``intercept``. A weight whose ``sd`` is 0
        is held at its mean.
    """
    table = pd.read_csv(TABLE, index_col=["term", "feature"])
    return table.loc[table["text_model"] == text_model, ["mean", "sd"]]
