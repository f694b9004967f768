"""Each anchor's label as an observation: its probability among the anchored clusters, with it left out."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from smile_pyro.distributions.search import nearest
from smile_pyro.errors import InputError
from smile_pyro.inference.posterior import as_joint
from smile_pyro.inference.start.folds import Folds
from smile_pyro.matching.cases import MATCHED, Cases
from smile_pyro.matching.terms import ModelTerms, with_directions
from smile_pyro.models.sites import Values
from smile_pyro.results.estimate import Estimate

ANY_ANSWER = 0.01  # the probability that is spread over all answers, as a short list gives the others none
_RIVALS = 256


def held_out(estimate: Estimate) -> Tensor:
    """The positions of the anchors that a fit leaves out in turn, whatever its model."""
    data = estimate.data
    if estimate.matching is not None:
        cases = estimate.matching.model.cases
        return cases.codes[cases.kind == MATCHED].sort().values
    if data.dataset.vocabulary is not None:
        return (data.prior.anchor >= 0).nonzero()[:, 0]
    return torch.cat([data.prior.anchor[:0], *Folds(data).single]).sort().values


class LeftOut:
    """The predictions of a fit for the anchors at `codes`. A matcher's are a function of its weights."""

    def __init__(self, estimate: Estimate, codes: Tensor) -> None:
        prior, self.matching = estimate.prior, estimate.matching
        if self.matching is None:
            with torch.enable_grad():
                self.cases = _against_all(estimate, codes)
        else:
            cases = self.matching.model.cases
            matched = (cases.kind == MATCHED).nonzero()[:, 0]
            rows = torch.full_like(prior.anchor, -1).index_copy(0, cases.codes[matched], matched)[codes]
            if (rows < 0).any():
                raise InputError(
                    'These fits left out different anchors. Leave "anchors" out of likelihoods, or export '
                    "each fit alone."
                )
            self.cases = cases[rows]
        self.labels = prior.anchor[codes]
        self.count = prior.anchored_per_category[prior.cluster_category[self.labels]]

    def __call__(self, values: Values) -> tuple[Tensor, Tensor]:
        """The log-likelihood of each label, and a draw of it: -1 for a cluster that is no candidate."""
        cases = self.cases
        if self.matching is None:
            logits = torch.stack(list(cases.terms.values())).sum(0).masked_fill(~cases.valid, -torch.inf)
            chances = pad(logits.softmax(1), (0, 1))
        else:
            chances = self.matching.model.judged(cases, values).chances.exp()
        right, unlisted = (
            (cases.clusters == self.labels[:, None]) & cases.valid,
            self.count - cases.valid.sum(1),
        )
        own = torch.where(
            right.any(1), (chances[:, :-1] * right).sum(1), chances[:, -1] / unlisted.clamp(min=1)
        )
        drawn = pad(cases.clusters, (0, 1), value=-1).gather(1, torch.multinomial(chances, 1))[:, 0]
        return ((1 - ANY_ANSWER) * own + ANY_ANSWER / self.count).log(), drawn


def _against_all(estimate: Estimate, codes: Tensor) -> Cases:
    """Each anchor with its own cluster and its nearest rivals, and the generative model's terms for them."""
    prior, own = estimate.prior, estimate.prior.anchor[codes]
    category, centers = prior.cluster_category[: prior.num_anchored], estimate.values["centers"]
    apart, top = (own, torch.arange(len(category), device=own.device)), min(_RIVALS, len(category))
    cosine, rivals = nearest(
        estimate.values["embeddings"][codes], centers[: len(category)], top, category[own], category, apart
    )
    clusters, valid = torch.cat([own[:, None], rivals], 1), pad(cosine.isfinite(), (1, 0), value=True)
    terms = ModelTerms(with_directions(as_joint(estimate, "map")))
    return terms.of_cases(Cases(codes, torch.full_like(codes, MATCHED), clusters, valid))
