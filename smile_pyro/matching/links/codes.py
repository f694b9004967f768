"""What is known of each code, as arrays in the order of the dataset's codes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import normalize

from smile_pyro.data.dataset import Dataset
from smile_pyro.matching.links.arrays import paired_products
from smile_pyro.matching.links.words import Words


class Space(NamedTuple):
    """What the matcher takes from the posterior of the generative model.

    Attributes
    ----------
    vectors : [codes, rank]
        The codes' unit vectors.
    concepts : sparse [codes, anchored clusters]
        The probability that a code is in an anchored cluster or a vocabulary's concept.
    """

    vectors: np.ndarray
    concepts: sparse.csr_array


class Codes:
    """The inputs of the features.

    Attributes
    ----------
    site, category : int arrays [codes]
    named, anchored : bool array [codes]
    words : Words
    units : Categorical [codes]
    names : list of str
    text : [codes, width] or None
        The text model's unit vectors, centred on each site so that its style of naming drops out.
    vectors, concepts
        Those of the `Space`, with the vectors centred likewise.
    quantiles : [codes, 5]
        NaN for a code with no values.
    """

    def __init__(self, data: Dataset, space: Space) -> None:
        self.names = names = data.features["description"].tolist()
        self.site, self.category = (pd.factorize(data.features[name])[0] for name in ("site", "category"))
        self.named = (data.features["description"] != "").to_numpy()
        self.anchored = data.codes.isin(data.anchors.index)
        self.words = Words(names, self.site)
        self.units = pd.Categorical(data.features.get("unit", [""] * len(names)))
        self.text = None
        if has_text_model(data):
            text = data.sources["text"].reindex(data.codes, fill_value=0).to_numpy()
            self.text = _centered(text, self.site) * self.named[:, None]
        self.vectors, self.concepts = _centered(space.vectors, self.site), space.concepts
        self.quantiles = data.values.set_index("code").reindex(data.codes).to_numpy(float)

    def cosines(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """``[2, pairs]``: the names' cosines by n-grams, and by the text model or else by n-grams again."""
        spelling = paired_products(self.words.ngrams, first, second)
        return np.stack(
            [spelling, spelling if self.text is None else paired_products(self.text, first, second)]
        )


def has_text_model(data: Dataset) -> bool:
    """Whether the dataset holds a text model's vectors of the names."""
    return data.encoder is not None and data.encoder.text_model is not None and "text" in data.sources


def _centered(vectors: np.ndarray, site: np.ndarray) -> np.ndarray:
    """Unit rows less their site's mean. A small site's mean says little of its style, and is shrunk."""
    centered = vectors.astype(np.float32)
    overall = centered.sum(axis=0) / (len(centered) + 20)
    for each in np.unique(site):
        rows = centered[site == each]
        centered[site == each] = rows - (rows.sum(axis=0) + 20 * overall) / (len(rows) + 20)
    return normalize(centered, copy=False)
