"""``smile-pyro search``."""

from argparse import Namespace

from smile_pyro.cli.inputs import load_result
from smile_pyro.cli.terminal import show


def run(options: Namespace) -> None:
    """Print the concepts or clusters that are nearest to a text."""
    found = load_result(options).search(" ".join(options.text), top=options.top)
    if (found["nearest"] == found["name"]).all():
        found = found.drop(columns="nearest")
    show(found.reset_index().to_string(index=False, float_format="{:.3f}".format))
