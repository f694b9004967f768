"""Describe a result in a terminal and in a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Any

from smile_pyro.formats.origin import count, examples
from smile_pyro.matching.cases import MATCHED, UNMATCHED
from smile_pyro.matching.doubts import OVERTURNED
from smile_pyro.matching.links.links import Links
from smile_pyro.results import sites, tables, triage
from smile_pyro.results.estimate import Estimate

_GUIDES = {
    "map": "point estimate (MAP)",
    "meanfield": "mean-field posterior",
    "mcmc": "MCMC",
    "custom": "a guide of your own",
}
_SURE = 0.9


def as_plain_text(estimate: Estimate, options: Mapping[str, Any], links: Links | None = None) -> str:
    """The sizes, the fit, the mappings and any cautions, a line each."""
    rows = (f"  {name:<14} {text}" for name, text in _rows(estimate, options, links).items())
    return "\n".join(["Result", *rows, *(f"Caution: {text}" for text in _cautions(estimate, options, links))])


def as_html(estimate: Estimate, options: Mapping[str, Any], links: Links | None = None) -> str:
    """The content of `as_plain_text` as escaped HTML."""
    rows = "".join(
        f"<tr><th>{name}</th><td style='text-align:left'>{escape(text)}</td></tr>"
        for name, text in _rows(estimate, options, links).items()
    )
    cautions = "".join(
        f"<p><b>Caution:</b> {escape(text)}</p>" for text in _cautions(estimate, options, links)
    )
    return f"<div><table><caption>Result</caption>{rows}</table>{cautions}</div>"


def _rows(estimate: Estimate, options: Mapping[str, Any], links: Links | None) -> dict[str, str]:
    data, prior, mapping = estimate.data, estimate.prior, tables.mapping(estimate, 0)
    state = "converged" if estimate.converged else "not converged"
    assigned = ", assigned to an earlier fit" if options.get("assigned") else ""
    guide, used = _GUIDES.get(options.get("guide", ""), "a posterior"), tables.clusters(estimate).nunique()
    rows = {
        "codes": f"{data.num_codes:,} ({len(mapping):,} unanchored){assigned}",
        "sources": examples(list(data.sources), 6),  # quoted, so that no name can drive a terminal
        "rank": str(data.rank),
        "clusters": f"{len(prior):,} ({prior.num_anchored:,} anchored), {used:,} in use",
        "fit": f"{guide}, {state} after {count(len(estimate.history), 'round')}",
    }
    if estimate.method == "mcmc" and estimate.label_draws is not None:
        chains, sweeps = estimate.label_draws.shape[:2]
        rows["fit"] += f" of mean-field and {chains} chains of {count(sweeps, 'sweep')} past the warm-up"
    powers = {name: estimate.specification.weights.get(name, 1.0) for name in estimate.components}
    powers |= {} if estimate.matching is None else estimate.matching.model.powers
    rows["powers"] = ", ".join(f"{name} {float(each):.3g}" for name, each in powers.items())
    rows["held"] = examples(sorted(estimate.held), 12) if estimate.held else "nothing"
    rows["probabilities"] = (
        f"the matcher's, {_basis(estimate)}" if estimate.specification.matcher else "the generative model's"
    )
    if len(mapping) and prior.num_anchored:
        known, new = ((mapping[column] >= _SURE).sum() for column in ("probability", "probability_new"))
        rows["mapping"] = (
            f"at probability {_SURE}: {known:,} in an anchored cluster, {new:,} in none, "
            f"{len(mapping) - known - new:,} in doubt"
        )
    return rows if links is None else rows | sites.described(links)


def _basis(estimate: Estimate) -> str:
    """What taught the matcher's weights."""
    if estimate.matching is None or not len(estimate.matching.model.cases.decided):
        return "from the prior of its weights" if triage.rests_on_prior(estimate) else "calibrated in the fit"
    kinds = estimate.matching.model.cases.kind
    anchors, unmatched = int((kinds == MATCHED).sum()), int((kinds == UNMATCHED).sum())
    return f"calibrated on {count(anchors, 'held-out anchor')} and {count(unmatched, 'unmatched code')}"


def _cautions(estimate: Estimate, options: Mapping[str, Any], links: Links | None) -> list[str]:
    cautions = (
        []
        if estimate.converged
        else [
            "The fit has not converged: its rounds ran out, its starts disagree, or a site ran to a boundary."
        ]
    )
    if links is not None and links.data.vocabulary is None:  # The others are about the mappings.
        return cautions
    cautions += [triage.FIRST_DAY] * triage.rests_on_prior(estimate)
    cautions += [OVERTURNED] * ("overturned" in options)
    return [*cautions, triage.OVERCONFIDENT] if triage.is_overconfident(estimate) else cautions
