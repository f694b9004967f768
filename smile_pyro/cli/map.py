"""``smile-pyro map``."""

from argparse import Namespace
from pathlib import Path

from smile_pyro.cli.fit import check_outputs, fit_and_write, progress
from smile_pyro.cli.inputs import apply_reviews, encoder_options
from smile_pyro.data.dataset import build_from_names
from smile_pyro.data.vocabulary import load_vocabulary
from smile_pyro.data.vocabulary.selection import Selection
from smile_pyro.errors import InputError

_TABLES = ("anchors", "unmatched", "prior", "candidates", "similar", "related", "parents")


def run(options: Namespace) -> None:
    """Map a file of code names to a vocabulary, and write what ``fit`` writes."""
    check_outputs(options)
    tables = {name: path for name in _TABLES if (path := getattr(options, name))}
    sources: dict[str, Path] = dict(options.source)
    if len(sources) < len(options.source):
        raise InputError("Two sources have one name. Give each its own, with --source NAME=FILE.")
    for path in (options.codes, options.vocabulary, *tables.values(), *sources.values(), *options.review):
        if not path.exists():  # A large vocabulary takes minutes to read.
            raise InputError(f"There is no file {path}. Check the path.")
    progress(options)("Reading the vocabulary and the codes.")
    notes: list[str] = []
    selection = Selection(options.vocabularies, options.domains, options.classes)
    vocabulary = load_vocabulary(options.vocabulary, selection, notes)
    data = build_from_names(options.codes, encoder_options(options), sources, notes, vocabulary, **tables)
    fit_and_write(apply_reviews(data, options), options, options.codes.name)
