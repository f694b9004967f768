"""``smile-pyro search``."""

from argparse import Namespace
from typing import Any

from smile_pyro.cli.inputs import load_result
from smile_pyro.cli.terminal import show


def run(options: Namespace) -> None:
    """Print the concepts or clusters that are nearest to a text."""
    result: Any = load_result(options)
    found = result.search(" ".join(options.text), top=options.top)
    show(found.to_string(index=found.index.name is not None, float_format="{:.3f}".format))
