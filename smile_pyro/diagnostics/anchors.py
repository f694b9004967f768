"""Each anchor's label as an observation: its probability among the anchored clusters, with it left out."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions.search import nearest
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels.design import no_outcomes
from smile_pyro.inference.labels.updates import read_cases, with_cases
from smile_pyro.inference.start.folds import Folds
from smile_pyro.inference.stock.coordinates import as_joint
from smile_pyro.models.joint.bound import Values
from smile_pyro.models.joint.evidence import MATCHED, Cases

ANY_ANSWER = 0.01  # the probability that is spread over all answers, as a short list gives the others none
_RIVALS = 256


def held_out(estimate: Estimate, seed: int) -> Tensor:
    """The positions of the anchors that a fit with this seed leaves out in turn, whatever its model."""
    data = estimate.model.data
    if estimate.model.neighbors:
        cases = estimate.evidence.cases
        return cases.codes[cases.kind == MATCHED].sort().values
    if data.dataset.vocabulary is not None:
        return (data.prior.anchor >= 0).nonzero()[:, 0]
    return torch.cat([data.prior.anchor[:0], *Folds(data, data.tensor(0.0), seed).single]).sort().values


class LeftOut:
    """The predictions of a fit for the anchors at `codes`, as a function of its powers and weights."""

    def __init__(self, estimate: Estimate, codes: Tensor) -> None:
        if not estimate.model.neighbors:
            with torch.enable_grad():
                estimate = _against_all(estimate, codes)
        prior, cases = estimate.prior, estimate.evidence.cases
        matched = (cases.kind == MATCHED).nonzero()[:, 0]
        self.rows = torch.full_like(prior.anchor, -1).index_copy(0, cases.codes[matched], matched)[codes]
        if (self.rows < 0).any():
            raise InputError(
                "These fits left out different anchors, as other seeds do with over 2,000 anchors. "
                'Leave "anchors" out of likelihoods, or export each fit alone.'
            )
        self.model, self.labels, self.cases = estimate.model, prior.anchor[codes], cases[self.rows]
        self.count = prior.anchored_per_category[prior.cluster_category[self.labels]]

    def __call__(self, values: Values) -> tuple[Tensor, Tensor]:
        """The log-likelihood of each label, and a draw of it: -1 for a cluster that is no candidate."""
        assert self.model.evidence is not None
        judged, cases = self.model.judge(values), self.cases
        if judged.chances is None:
            terms = self.model.evidence.case_terms.items()
            logits = torch.stack([judged.powers.get(name, 1.0) * term for name, term in terms]).sum(0)
            listed = logits[self.rows].masked_fill(~cases.valid, -torch.inf).softmax(1)
            chances = torch.nn.functional.pad(listed, (0, 1))
        else:
            chances = judged.chances[self.rows].exp()
        right, unlisted = (
            (cases.clusters == self.labels[:, None]) & cases.valid,
            self.count - cases.valid.sum(1),
        )
        own = torch.where(
            right.any(1), (chances[:, :-1] * right).sum(1), chances[:, -1] / unlisted.clamp(min=1)
        )
        clusters = torch.nn.functional.pad(cases.clusters, (0, 1), value=-1)
        drawn = clusters.gather(1, torch.multinomial(chances, 1))[:, 0]
        return ((1 - ANY_ANSWER) * own + ANY_ANSWER / self.count).log(), drawn


def _against_all(estimate: Estimate, codes: Tensor) -> Estimate:
    """Without neighbours, an anchor meets only a few rivals in the fit. That would flatter the model."""
    if estimate.model.specification.composite or estimate.model.evidence is None:
        held = estimate.model.evidence
        estimate = with_cases(as_joint(estimate), *no_outcomes(estimate.values["centers"]))
        estimate = estimate if held is None else estimate.with_evidence(posterior=held.posterior)
    estimate = replace(estimate, model=replace(estimate.model, labeled=False))
    prior, fitted, own = estimate.prior, estimate.evidence.cases, estimate.prior.anchor[codes]
    category, centers = prior.cluster_category[: prior.num_anchored], estimate.values["centers"]
    points = estimate.values["embeddings"] if estimate.directions is None else estimate.directions
    apart, top = (own, torch.arange(len(category), device=own.device)), min(_RIVALS, len(category))
    cosine, rivals = nearest(points[codes], centers[: len(category)], top, category[own], category, apart)
    clusters, valid = (
        torch.cat([own[:, None], rivals], 1),
        torch.cat([own[:, None] >= 0, cosine.isfinite()], 1),
    )

    optimism = valid.to(points) * 0
    if (kept := fitted.valid & (fitted.kind == MATCHED)[:, None]).any():
        ends = fitted.codes[:, None].expand_as(kept)[kept], fitted.clusters[kept]
        pattern, entry = Pattern.merge(*ends, prior.pattern.shape)
        found = pattern.find(codes[:, None], clusters)
        optimism = fitted.optimism[kept][entry.argsort()][found] * (found >= 0)
    return read_cases(
        estimate, Cases(codes, torch.full_like(codes, MATCHED), clusters, valid, {}, {}, optimism)
    )
