"""``smile-pyro check``."""

import warnings
from argparse import Namespace

from smile_pyro.cli.inputs import read_reviewed
from smile_pyro.cli.terminal import show
from smile_pyro.errors import InputWarning


def run(options: Namespace) -> None:
    """Describe a study, and fail if its sources could not be aligned."""
    with warnings.catch_warnings():  # The summary lists them.
        warnings.simplefilter("ignore", InputWarning)
        data = read_reviewed(options)
    show(data.summary())
    data.check_linked()
