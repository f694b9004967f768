"""``smile-pyro check``."""

import warnings
from argparse import Namespace

from smile_pyro.cli.terminal import show
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.study import read_study
from smile_pyro.errors import InputWarning
from smile_pyro.review.decisions import apply_review


def run(options: Namespace) -> None:
    """Describe a study, and fail if its sources could not be aligned."""
    with warnings.catch_warnings():  # The summary lists them.
        warnings.simplefilter("ignore", InputWarning)
        data = read_reviewed(options)
    show(data.summary())
    data.check_linked()


def read_reviewed(options: Namespace) -> Dataset:
    """Read the study, and add the decisions of each review sheet in turn."""
    data = read_study(options.study)
    for sheet in options.review:
        data = apply_review(data, sheet)
    return data
