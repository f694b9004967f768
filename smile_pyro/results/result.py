"""`Result`: what a fit gives, by code and by cluster name."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.inference.assignment import assign
from smile_pyro.inference.estimate import Estimate, isolated
from smile_pyro.inference.guides import Guide
from smile_pyro.models import SmileModel
from smile_pyro.results import scores, storage, summaries, tables
from smile_pyro.results.archive import read_archive, write_archive

__all__ = ["Result", "load"]


class Result:
    """A fitted model. `fit`, `load` and `Result.assign` make one; it never changes afterwards."""

    def __init__(
        self,
        estimate: Estimate,
        options: dict[str, Any],
        *,
        guide: Callable[[], Any] | None = None,
        summary: dict[str, Any] | None = None,
    ) -> None:
        self._estimate, self._options, self._guide, self._saved_summary = estimate, options, guide, summary

    @property
    def data(self) -> Dataset:
        """The dataset that was fitted or assigned."""
        return self._estimate.model.data.dataset

    @property
    def embeddings(self) -> pd.DataFrame:
        """The codes' unit vectors (V), indexed by code."""
        return tables.unit_table(self._estimate.values["embeddings"], self.data.codes)

    @property
    def centers(self) -> pd.DataFrame:
        """The clusters' unit vectors (mu), indexed by cluster, anchored ones first."""
        return tables.unit_table(
            self._estimate.values["centers"], self._estimate.prior.names.rename("cluster")
        )

    @property
    def anchored_clusters(self) -> pd.Index:
        """The names of the clusters that had an anchor in the fit."""
        return self._estimate.prior.names[: self._estimate.prior.num_anchored].rename("cluster")

    @property
    def clusters(self) -> pd.Series:
        """Each code's likeliest cluster. Anchored clusters keep their names; found ones are ``new:N``."""
        return tables.clusters(self._estimate)

    def membership(self, top: int | None = 5) -> pd.DataFrame:
        """The table ``code, cluster, probability``, likeliest first within a code.

        With ``top=None`` it lists every cluster that a code can take, and a code's rows sum to 1.
        """
        return tables.membership(self._estimate, top)

    def mapping(self, runners_up: int = 2) -> pd.DataFrame:
        """Map each unanchored code to the anchored clusters.

        Returns
        -------
        DataFrame
            Indexed by code. ``cluster`` is the likeliest anchored one, or "" if the code's category has none;
            ``probability`` is that the code belongs there, and ``probability_new`` that it belongs to no
            anchored cluster. ``cluster_2``, ``probability_2`` and so on are the runners-up.
        """
        return tables.mapping(self._estimate, runners_up)

    def similarity(self, pairs: Any) -> pd.Series:
        """Score each row of a ``code1, code2`` table or file: a cosine, in the similar pairs' metric."""
        return scores.score_table(self._estimate, "similarity", pairs)

    def relatedness(self, pairs: Any) -> pd.Series:
        """Score each row of a ``code1, code2`` table or file.

        The score is the log-odds of being related; under `SmileModel.paper` it is the R-weighted cosine, and
        with no related pairs in the fit, the plain cosine.
        """
        return scores.score_table(self._estimate, "relatedness", pairs)

    def neighbors(self, code: str, top: int = 10, by: str = "similarity") -> pd.DataFrame:
        """The `top` other codes of highest ``"similarity"`` or ``"relatedness"``, with their descriptions."""
        table = scores.neighbors(self._estimate, code, top, by)
        return table.assign(cluster=self.clusters[table["code"]].to_numpy())

    def assign(self, new_data: Dataset | Mapping[str, Any]) -> "Result":
        """Place codes that were not in the fit, and return a `Result` for them alone.

        Parameters
        ----------
        new_data : Dataset, or dict of sources
            Any subset of the fitted sources, under the same names. A code with no category takes that of the
            nearest centre. Its answer about the anchored clusters does not depend on the other new codes.
        """
        if self._options.get("assigned"):
            raise InputError("This result came from assign. Call assign on the fitted result instead.")
        dataset = new_data if isinstance(new_data, Dataset) else Dataset(new_data)
        with isolated(0):
            return Result(assign(self._estimate, dataset), self._options | {"assigned": True})

    @property
    def parameters(self) -> dict[str, Any]:
        """Every fitted value but the vectors and the centres, as NumPy. ``loadings`` is a dict by source."""
        return summaries.parameters(self._estimate)

    @cached_property
    def _summary(self) -> dict[str, Any]:
        """What takes a run of the components, and so is saved with the result."""
        if self._saved_summary is not None:
            return self._saved_summary
        with isolated(0), torch.no_grad():
            contributions = summaries.contributions(self._estimate).reset_index().to_dict("list")
            return {"losses": summaries.losses(self._estimate), "contributions": contributions}

    @property
    def losses(self) -> dict[str, float]:
        """The unweighted loss of ``sources``, ``mixture``, ``similar`` and ``related``.

        Under `SmileModel.paper` they are the paper's four losses. Otherwise each is minus the mean
        log-likelihood of a source row, a code or a pair.
        """
        return dict(self._summary["losses"])

    @property
    def contributions(self) -> pd.DataFrame:
        """By source: ``codes``, ``width``, its ``share`` of the evidence, and the variance ``explained``."""
        return pd.DataFrame(self._summary["contributions"]).set_index("source")

    @property
    def history(self) -> pd.DataFrame:
        """One row per round: the ``stage``, the ``objective`` that it lowers, and that objective's parts."""
        return pd.DataFrame(list(self._estimate.history)).rename_axis("round")

    @property
    def converged(self) -> bool:
        """Whether the last stage met its convergence test."""
        return self._estimate.converged

    @property
    def specification(self) -> SmileModel:
        """The model with every chosen setting filled in. Fitting it again skips the choosing."""
        return self._estimate.model.specification

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting of the model and of `fit`, chosen ones included, as plain values."""
        weights = dict.fromkeys(self._estimate.model.active, 1.0) | dict(self.specification.weights)
        return self.specification.describe() | {"weights": weights} | copy.deepcopy(self._options)

    @cached_property
    def model(self) -> Callable[[], None]:
        """The Pyro model with the data bound. It takes no arguments."""
        return replace(self._estimate.model, params=dict(self._estimate.values))

    @cached_property
    def guide(self) -> Callable[[], Any]:
        """The fitted Pyro guide of `model`. It takes no arguments."""
        return self._guide or Guide(self._estimate)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one file, atomically. It holds the dataset too, so guard it as you guard that."""
        content = {
            "options": self._options,
            "summary": self._summary,
            "dataset": storage.pack_dataset(self.data),
            "estimate": storage.pack_estimate(self._estimate),
        }
        write_archive(path, "result", content, overwrite)


def load(path: str | os.PathLike[str], model: SmileModel | None = None) -> Result:
    """Read a file that `Result.save` wrote. No code in it is run.

    Parameters
    ----------
    model : SmileModel, optional
        The fitted model, if it had components of your own. Without it the tables still work, and a call that
        has to run such a component says so.
    """
    if model is not None and not isinstance(model, SmileModel):
        raise InputError(f"model must be the SmileModel that was fitted; it is {model!r}.")
    with read_archive(path, "result") as content:
        dataset = storage.unpack_dataset(content["dataset"])
        estimate = storage.unpack_estimate(content["estimate"], dataset, model, torch.device("cpu"))
        return Result(estimate, dict(content["options"]), summary=dict(content["summary"]))
