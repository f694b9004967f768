"""Notice when a review has taught the matcher to doubt proposals that nobody looked at.

The matcher takes the decisions to be typical of the codes that look alike. People who record only their
corrections break that, and a few such decisions can make every proposal look wrong. The data cannot tell this
from a study whose proposals really are wrong, so the fit keeps the doubt, and warns.
"""

import torch
from pyro import poutine

from smile_pyro.formats.origin import count
from smile_pyro.inference.initial import Initialize
from smile_pyro.matching.program import MatcherModel

_SURE, _LIKELY = 0.9, 0.5
_LEAST_SHARE, _LEAST_NUMBER = 0.1, 10  # of the sure proposals that must have become unlikely
_MOST_CASES = 500


def overturned(model: MatcherModel) -> list[str]:
    """A warning, if many proposals that are sure under the weights' prior are unlikely after the decisions.

    Only a study with a vocabulary has a prior that is sure of anything.
    """
    decided = len(model.cases.decided)
    if model.data.dataset.vocabulary is None or not 0 < decided < len(model.cases):
        return []
    unreviewed = model.cases[decided :: (len(model.cases) - decided) // _MOST_CASES + 1]
    with torch.no_grad(), poutine.block(), Initialize({}, {}, model.data.tensor(0.0)):
        at_prior_mean = model.judge(unreviewed)
    before, after = (
        each.chances[:, :-1].exp() * each.whether.sigmoid()[:, None]
        for each in (at_prior_mean, model.judged(unreviewed))
    )
    fell = after[before >= _SURE] < _LIKELY
    if fell.sum() < max(_LEAST_NUMBER, _LEAST_SHARE * len(fell)):
        return []
    return [
        f"After learning from {count(decided, 'reviewed code')}, about {fell.double().mean():.0%} of the "
        f"unreviewed proposals that would have been sure are under {_LIKELY}. If anchors and unmatched hold "
        "only your corrections, add the proposals that you looked at and found right, and fit again."
    ]
