"""Notice when a review has taught the matcher to doubt proposals that nobody looked at.

The matcher takes the decisions to be typical of the codes that look alike. People who record only their
corrections break that, and a few such decisions can make every proposal look wrong. The data cannot tell this
from a study whose proposals really are wrong, so the fit keeps the doubt, and warns.
"""

import torch
from pyro import poutine
from torch import Tensor

from smile_pyro.inference.initial import Initialize
from smile_pyro.matching.program import Judgement, MatcherModel

OVERTURNED = (
    "The review has changed what the fit believes of other codes: many proposals that had a probability of "
    "0.9 or more without it are now under 0.5. If you recorded only corrections, also record the proposals "
    "that you found right (accept in the sheet, or anchors in Python), and fit again."
)
_SURE, _LIKELY = 0.9, 0.5
_LEAST_SHARE, _LEAST_NUMBER = 0.1, 5  # of the sure proposals, how many must fall


def overturns_sure_proposals(model: MatcherModel) -> bool:
    """Whether many unreviewed proposals are sure at the weights' prior mean, and unlikely at the fitted ones.

    Only a study with a vocabulary has a prior that is sure of anything.
    """
    decided = len(model.cases.decided)
    if model.data.dataset.vocabulary is None or not 0 < decided < len(model.cases):
        return False
    unreviewed = model.cases[decided:]
    with torch.no_grad(), poutine.block(), Initialize({}, {}, model.data.tensor(0.0)):
        was_sure = _probabilities(model.judge(unreviewed)) >= _SURE
    fell = _probabilities(model.judged(unreviewed))[was_sure] < _LIKELY
    return int(fell.sum()) >= max(_LEAST_NUMBER, _LEAST_SHARE * len(fell))


def _probabilities(judged: Judgement) -> Tensor:
    """Of each case's candidates. The last column of `chances` is no candidate, and is left out."""
    return judged.chances[:, :-1].exp() * judged.whether.sigmoid()[:, None]
