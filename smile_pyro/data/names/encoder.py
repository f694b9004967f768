"""What turns names into the sources of a study."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.names import sentences
from smile_pyro.data.names.ngrams import Ngrams
from smile_pyro.errors import InputError

_MOST_TEXTS = 50_000  # of one list, for the n-gram weights; more would barely move them


@dataclass(frozen=True)
class Encoder:
    """Embeds any text in the spaces of a study's names.

    Attributes
    ----------
    ngrams
        The n-gram weights, fixed when the study was built.
    text_model
        The name or folder of a sentence-transformers model, or None.
    device, progress
        Where the model runs (by default the best device there is), and whether a long run shows a bar.
        Neither is saved.
    revision
        The commit of a model of the hub. It is saved, so an update at the hub changes no vector.
    """

    ngrams: Ngrams
    text_model: str | None = sentences.DEFAULT_MODEL
    device: str | None = field(default=None, compare=False)
    progress: bool = field(default=True, compare=False)
    revision: str | None = None

    def __post_init__(self) -> None:
        if self.text_model is not None:
            object.__setattr__(self, "text_model", sentences.model_name(self.text_model))

    @classmethod
    def from_names(cls, *lists: pd.Series, **options: Any) -> "Encoder":
        """Weigh n-grams by these lists of names. Of a long list, a fixed sample is taken."""
        samples = (
            names if len(names) <= _MOST_TEXTS else names.sample(_MOST_TEXTS, random_state=0)
            for names in lists
        )
        return cls(Ngrams.from_corpus([name for names in samples for name in names.tolist()]), **options)

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "Encoder":
        """The inverse of `describe`."""
        return cls(
            Ngrams(**description["ngrams"]), description["text_model"], revision=description.get("revision")
        )

    def describe(self) -> dict[str, Any]:
        """Everything that decides the vectors, as values that JSON holds."""
        model = self.text_model and sentences.portable_name(self.text_model)
        return {"text_model": model, "revision": self.revision, "ngrams": asdict(self.ngrams)}

    def using(self, **options: Any) -> "Encoder":
        """Exchange some of the attributes. Another text model does not take over the revision."""
        other = replace(self, **options)
        return other if other.text_model == self.text_model else replace(other, revision=None)

    def pinned(self) -> "Encoder":
        """Fix the revision of a model that has been run, at the one that was downloaded."""
        if self.text_model is None or self.revision:
            return self
        return replace(self, revision=sentences.downloaded_revision(self.text_model))

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources that it makes."""
        return ("ngrams",) if self.text_model is None else ("ngrams", "text")

    def embed(self, texts: Iterable[str]) -> dict[str, np.ndarray]:
        """By source, unit rows in float32, texts x width. A blank text has n-gram vector zero."""
        texts = _as_list(texts)
        vectors = {"ngrams": self.ngrams.project(texts)}
        return vectors if self.text_model is None else vectors | {"text": self.encode(texts)}

    def encode(self, texts: Iterable[str]) -> np.ndarray:
        """The text model's unit rows in float32, texts x width. They are cached on disk."""
        if self.text_model is None:
            raise InputError("This study has no text model. Build it with text_model=NAME.")
        return sentences.encode(_as_list(texts), self.text_model, self.device, self.progress, self.revision)


def _as_list(texts: Iterable[str]) -> list[str]:
    if isinstance(texts, str):
        raise InputError("Give a list of texts, not one text.")
    return texts.tolist() if isinstance(texts, pd.Series | pd.Index | np.ndarray) else list(texts)
