"""Read what the flags name: a study, review sheets, a saved result."""

import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from smile_pyro.cli.folder import RESULT, check_keeps_decisions, saved_dataset, saved_result
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.names.sources import check_same_model
from smile_pyro.data.study import read_study
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.origin import count, examples
from smile_pyro.review import decisions
from smile_pyro.review.settled import IMPORTED, NO_MATCH, OPEN, statuses

if TYPE_CHECKING:
    from smile_pyro.results.result import Result


def read_reviewed(options: Namespace) -> Dataset:
    """Read the study, and add the decisions of its reviews."""
    return apply_reviews(read_study(options.study, **encoder_options(options)), options)


def apply_reviews(data: Dataset, options: Namespace) -> Dataset:
    """Add the decisions of ``--start`` and of each review sheet, and see that ``--out`` loses none."""
    keeps = not getattr(options, "drop_decisions", True)
    start = saved_dataset(options.start) if keeps and getattr(options, "start", None) else None
    if options.review or (start is not None and len(start.decisions)):
        data = decisions.apply_reviews(data, options.review, start)
    if start is not None:
        _warn_of_lost_anchors(start, data)
    if keeps:
        check_keeps_decisions(options.out / RESULT, data)
    return data


def _warn_of_lost_anchors(start: Dataset, data: Dataset) -> None:
    """Known mappings are not carried over, as leaving one out of its file is the way to withdraw it."""
    before, now = statuses(start), statuses(data)
    known = before.index[before.isin([IMPORTED, NO_MATCH])].difference(start.decisions["code"])
    if len(lost := known.intersection(now.index[now == OPEN])):
        message = (
            f"--start had known mappings for {count(len(lost), 'code')} ({examples(lost)}), which this run "
            "lacks. If that is not meant, give their file again."
        )
        warnings.warn(message, InputWarning, stacklevel=1)


def encoder_options(options: Namespace) -> dict[str, Any]:
    """The arguments that say how names are encoded. A text model is among them only if one was asked for."""
    chosen = {"device": options.device, "progress": not getattr(options, "quiet", False)}
    if options.text_model is not None:
        chosen["text_model"] = None if options.text_model.lower() == "none" else options.text_model
    return chosen


def load_result(options: Namespace) -> "Result":
    """Load a saved result, with its text model where the flags say that it is."""
    from smile_pyro.results.result import load  # This loads torch.

    result = load(saved_result(options.result))
    data = result.data
    if data.encoder is None:
        if options.text_model is not None:
            raise InputError("The result was not built from names. Leave out --text-model.")
        return result
    encoder = data.encoder.using(**encoder_options(options))
    if encoder.sources != data.encoder.sources:
        had = "a text model" if data.encoder.text_model else "no text model"
        raise InputError(f"The result was fitted with {had}. Leave out --text-model, or map the codes again.")
    if encoder != data.encoder:
        check_same_model(encoder, data.features["description"], data.sources)
    data.encoder = encoder
    return result
