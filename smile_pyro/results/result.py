"""`Result`: what a fit gives, by code and by cluster name."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import pandas as pd
import torch

from smile_pyro.data.dataset import Dataset, Names, as_new_codes
from smile_pyro.data.packing import pack_dataset, unpack_dataset
from smile_pyro.errors import InputError
from smile_pyro.formats.archive import read_archive, write_archive
from smile_pyro.inference.fitted_model import FittedModel
from smile_pyro.inference.guides import Guide
from smile_pyro.inference.handlers import isolated
from smile_pyro.matching.links.links import Links
from smile_pyro.models import SmileModel
from smile_pyro.results import (
    display,
    explanation,
    scores,
    sites,
    storage,
    summaries,
    tables,
    triage,
    uncertainty,
)
from smile_pyro.results.assignment import assign
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.migration import migrate
from smile_pyro.results.occupancy import occupied_clusters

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
        links: Links | None = None,
    ) -> None:
        self._estimate, self._options, self._guide, self._saved_summary = estimate, options, guide, summary
        self._links = links

    def __repr__(self) -> str:
        return display.as_plain_text(self._estimate, self._options, self._links)

    def _repr_html_(self) -> str:
        return display.as_html(self._estimate, self._options, self._links)

    @property
    def data(self) -> Dataset:
        """The dataset that was fitted or assigned."""
        return self._estimate.data.dataset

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
        """Each code's likeliest cluster. Anchored clusters keep their names; found ones are ``new:N``.

        Where labels were drawn and no matcher has replaced them, this is the partition from which the fewest
        codes must move, on average over the draws, to give a draw's partition.
        """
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

    def explain(self, code: str | Iterable[str]) -> pd.DataFrame:
        """Why a code, or each of several, has its probabilities: a row per candidate, likeliest first.

        Returns
        -------
        DataFrame
            ``code, cluster, probability``; the ``log_odds``, which are the sum of the terms ``mixture``,
            ``neighbors`` (the matcher's own), ``sources``, ``similar``, ``related`` and any likelihood of
            yours, each with its power; the cluster's ``nearest`` member with its ``nearest_name``, which may
            be one of a concept's own names; and the ``conflicts`` of the code's name with a concept's, such
            as "5 mg against 0.5 mg". Only differences between a code's rows have a meaning. A fit that was
            saved in format 1 has no terms.
            For sites with no vocabulary, a candidate is the code ``nearest``, and ``cluster`` is its group.
        """
        if self._links and self.data.vocabulary is None:
            return sites.explain(self._links, code)
        return explanation.explain(self._estimate, code)

    def search(self, text: str, top: int = 10) -> pd.DataFrame:
        """The concepts nearest to a text, in a study from names. With no vocabulary, the nearest clusters.

        Returns
        -------
        DataFrame
            Indexed by concept or cluster, nearest first: its ``name``, the ``nearest`` of its names or
            members, and that one's ``similarity`` to the text.
        """
        return explanation.search(self._estimate, text, top, self._links and self._links.table)

    def review_queue(self, threshold: float = 0.9, top: int | None = None) -> pd.DataFrame:
        """The unanchored codes whose mapping has a probability below `threshold`, with their descriptions.

        The most doubtful come first: those for which neither the mapping nor "no anchored cluster" is likely.
        """
        return triage.review_queue(self._estimate, threshold, top)

    def threshold_for_precision(self, precision: float, truth: Any = None) -> float:
        """The lowest threshold at which the accepted mappings reach `precision`; infinity if none does.

        Parameters
        ----------
        truth : Series, table or path of ``code, cluster``, optional
            The true clusters of some unanchored codes, on which precision is then measured. Without it, the
            precision is the expected one: the mean probability of the accepted mappings.
        """
        return triage.threshold_for_precision(self._estimate, precision, truth)

    def entropy(self) -> pd.Series:
        """The entropy of each code's cluster, in nats: 0 if it is certain, 0.69 if torn between two."""
        return triage.entropy(self._estimate)

    def coassignment(self, pairs: Any) -> pd.Series:
        """For each row of a ``code1, code2`` table or file, the probability that both share a cluster.

        In a study of several sites, it is the matcher's probability that the two codes mean the same.
        """
        if self._links:
            return sites.coassignment(self._links, pairs)
        return uncertainty.coassignment(self._estimate, pairs)

    def crosswalk(self) -> pd.DataFrame:
        """The groups of synonyms in a study of several sites, as a row per code.

        The columns are ``site, code, description, group, group_name, probability, status, local_code, unit,
        group_unit, conflicts``. The status is ``reviewed``, ``proposed`` or ``alone``, and the probability is
        that the code belongs in its group or, if it is alone, in no other.
        """
        return sites.required(self._links, "crosswalk").crosswalk()

    def harmonize(self, events: pd.DataFrame | str | os.PathLike[str], site: str) -> pd.DataFrame:
        """Recode one site's events: the same rows, with their ``group``, and values in the group's unit.

        The column ``harmonized`` marks, and a warning counts, the rows that have no group or whose unit has
        no pure conversion. ``source_value`` and ``source_unit`` keep what was written.
        """
        return sites.harmonize(sites.required(self._links, "harmonize"), events, site)

    def occupied_clusters(self, *, draws: int = 200, seed: int = 0) -> pd.Series:
        """The posterior probability of each number of clusters that hold a code, with K taken as unknown."""
        if self._options.get("assigned"):
            raise InputError("This result came from assign. Ask the fitted result instead.")
        return occupied_clusters(self._estimate, draws, seed)

    def embedding_radii(self, level: float = 0.9) -> pd.Series:
        """The angle around each of `embeddings`, in degrees, that holds `level` of its posterior."""
        return uncertainty.embedding_radii(self._estimate, level)

    def center_radii(self, level: float = 0.9) -> pd.Series:
        """The angle around each of `centers`, in degrees, that holds `level` of its posterior."""
        return uncertainty.center_radii(self._estimate, level)

    def similarity(self, pairs: Any) -> pd.Series:
        """Score each row of a ``code1, code2`` table or file: a cosine, in the similar pairs' metric."""
        return scores.score_table(self._estimate, "similarity", pairs)

    def relatedness(self, pairs: Any) -> pd.Series:
        """Score each row of a ``code1, code2`` table or file.

        The score is the log-odds of being related; under `SmileModel.paper` it is the R-weighted cosine, and
        with no related pairs in the fit, the plain cosine.
        """
        return scores.score_table(self._estimate, "relatedness", pairs)

    def similarity_interval(
        self, pairs: Any, level: float = 0.9, *, draws: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """The posterior ``lower, median, upper`` of each pair's `similarity`, from seeded draws.

        `similarity` itself scores the mean directions, which agree more than draws around them do. At a high
        rank it can therefore lie beyond the interval, and likewise `relatedness`.
        """
        return uncertainty.score_intervals(self._estimate, "similarity", pairs, level, draws, seed)

    def relatedness_interval(
        self, pairs: Any, level: float = 0.9, *, draws: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """The posterior ``lower, median, upper`` of each pair's `relatedness`, from seeded draws."""
        return uncertainty.score_intervals(self._estimate, "relatedness", pairs, level, draws, seed)

    def neighbors(self, code: str, top: int = 10, by: str = "similarity") -> pd.DataFrame:
        """The `top` other codes of highest ``"similarity"`` or ``"relatedness"``, with their descriptions."""
        table = scores.neighbors(self._estimate, code, top, by)
        return table.assign(cluster=self.clusters[table["code"]].to_numpy())

    def assign(self, new_data: Dataset | Names | Mapping[str, Any]) -> "Result":
        """Place codes that were not in the fit, and return a `Result` for them alone.

        Parameters
        ----------
        new_data : Dataset, dict of sources or, in a study from names, what `Dataset.with_codes` takes
            Any subset of the fitted sources, under the same names. A code with no category takes that of the
            nearest centre. Its answer about the anchored clusters does not depend on the other new codes.
        """
        if self._options.get("assigned"):
            raise InputError("This result came from assign. Call assign on the fitted result instead.")
        dataset = as_new_codes(self.data, new_data)
        origin = {"assigned": True} | ({"unreviewed": True} if triage.rests_on_prior(self._estimate) else {})
        with isolated(0):
            return Result(assign(self._estimate, dataset), self._options | origin)

    @property
    def parameters(self) -> dict[str, Any]:
        """Every fitted value of both models but the vectors and the centres, as NumPy.

        ``loadings`` is a dict by source. Where both models have a ``new_share``, this is the matcher's.
        """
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
        """One row per round: the ``stage``, the ``objective`` that it lowers, and that objective's parts.

        Under mean-field the objective is minus the ``elbo``, which has a column too.
        """
        table = pd.DataFrame(list(self._estimate.history)).drop(columns="moves_failed", errors="ignore")
        return table.assign(gain=table.get("gain", float("nan"))).rename_axis("round")

    @property
    def converged(self) -> bool:
        """Whether the last stage met its convergence test."""
        return self._estimate.converged

    @property
    def specification(self) -> SmileModel:
        """The model with every chosen setting filled in. Fitting it again skips the choosing."""
        return self._estimate.specification

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting of the model and of `fit`, chosen ones included, and the sites that were ``held``."""
        return summaries.settings(self._estimate) | copy.deepcopy(self._options)

    @cached_property
    def model(self) -> Callable[[], None]:
        """The generative Pyro model, with the data bound and the method's weights. It takes no arguments."""
        if self._guide is not None:
            return self._guide.model  # type: ignore[attr-defined]
        return FittedModel(self._estimate.variational or self._estimate)

    @property
    def matcher(self) -> Callable[[], None] | None:
        """The second Pyro model, which gave the label probabilities, or None if the generative model did.

        For sites with no vocabulary, it is the model of whether two codes are the same.
        """
        if self._links and self.data.vocabulary is None:
            return self._links.model
        return None if self._estimate.matching is None else self._estimate.matching.model

    @cached_property
    def guide(self) -> Callable[[], Any]:
        """The fitted Pyro guide of `model`. It takes no arguments.

        After a mean-field fit it is the guide whose ELBO `history` records. Intervals, radii and `to_arviz`
        come from the correction of its moments, if one was made, and are then wider.
        """
        return self._guide or Guide(self._estimate.variational or self._estimate, self._estimate)

    def to_arviz(
        self,
        draws: int = 200,
        *,
        restarts: Iterable["Result"] = (),
        codes: Iterable[str] | None = None,
        clusters: Iterable[str] | None = None,
        max_pairs: int | None = None,
        likelihoods: Iterable[str] | None = None,
        seed: int = 0,
    ) -> Any:
        """The posterior, the prior, their predictions and the log-likelihood, in ArviZ's own container.

        After MCMC it holds the chains. A guide's draws are independent, so there R-hat and ESS say nothing
        about convergence.

        Parameters
        ----------
        draws : int
            For each chain: at most so many after MCMC. A point estimate has one.
        restarts : list of Result
            Other fits of the same data and `specification`. Each becomes a further chain, with its rotation
            and its unanchored clusters matched to this fit's.
        codes, clusters : list of str, optional
            Whose vectors and centres to keep. By default all, or with a warning a sample of a large study.
        max_pairs : int, optional
            The most pairs of each likelihood; 5,000 by default.
        likelihoods : list of {"anchors", "sources", "similar", "related"}
            The observations. ``"anchors"`` is each anchor's label, predicted without it, so that
            ``az.compare`` ranks fits on the mapping. ``"sources"`` is each code's rows, with its vector and
            its label integrated out. ``az.loo`` wants one variable, so by default these are the pairs, or
            failing those the anchors, or failing those the rows.
        """
        from smile_pyro.diagnostics.arviz import from_results  # ArviZ is slow to import

        subset = {"codes": codes, "clusters": clusters, "max_pairs": max_pairs, "likelihoods": likelihoods}
        return from_results(self, restarts, draws, seed, **subset)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one file, atomically. It holds the dataset too, so guard it as you guard that."""
        content = {
            "options": self._options,
            "summary": self._summary,
            "dataset": pack_dataset(self.data),
            "estimate": storage.pack_estimate(self._estimate),
            "links": self._links and self._links.pack(),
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
    with torch.inference_mode(False), read_archive(path, "result") as content:
        dataset = unpack_dataset(content["dataset"])
        packed = migrate(content["estimate"], content["format_version"])
        estimate = storage.unpack_estimate(packed, dataset, model, torch.device("cpu"))
        links = Links.unpack(content["links"], dataset) if content.get("links") else None
        return Result(estimate, dict(content["options"]), summary=dict(content["summary"]), links=links)
