"""Read what the flags name: a study, review sheets, a saved result."""

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from smile_pyro.cli.folder import saved_result
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.names.sources import check_same_model
from smile_pyro.data.study import read_study
from smile_pyro.errors import InputError
from smile_pyro.review.decisions import apply_review

if TYPE_CHECKING:
    from smile_pyro.results.result import Result


def read_reviewed(options: Namespace) -> Dataset:
    """Read the study, and add the decisions of each review sheet in turn."""
    return apply_reviews(read_study(options.study, **encoder_options(options)), options)


def apply_reviews(data: Dataset, options: Namespace) -> Dataset:
    """Add the decisions of each review sheet in turn."""
    for sheet in options.review:
        data = apply_review(data, sheet)
    return data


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
    encoder = replace(data.encoder, **encoder_options(options))
    if encoder.sources != data.encoder.sources:
        had = "a text model" if data.encoder.text_model else "no text model"
        raise InputError(f"The result was fitted with {had}. Leave out --text-model, or map the codes again.")
    if encoder != data.encoder:
        check_same_model(encoder, data.features["description"], data.sources)
    data.encoder = encoder
    return result
