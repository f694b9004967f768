"""``smile-pyro export``."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

from smile_pyro.cli.folder import RESULT, check_file, check_no_decisions
from smile_pyro.cli.terminal import show
from smile_pyro.errors import InputError
from smile_pyro.formats.writers import write_embeddings

_FORMS = ("omop", "sssom", "embeddings", "sheet", "report")


def run(options: Namespace) -> None:
    """Write each form that was asked for from a saved result."""
    paths = {form: path for form in _FORMS if (path := getattr(options, form))}
    saved = options.result / RESULT if options.result.is_dir() else options.result
    if not paths:
        raise InputError(f"Name a file to write with one of {', '.join(f'--{form}' for form in _FORMS)}.")
    if options.omop and not (options.concepts and options.source_vocabulary):
        raise InputError("--omop needs --concepts and --source-vocabulary.")
    if bare := [text for text in options.prefix if "=" not in text]:
        raise InputError(f"--prefix takes NAME=URI; it is {bare[0]!r}.")
    files = [path.resolve() for path in (saved, options.concepts, *paths.values()) if path]
    if len(set(files)) < len(files):
        raise InputError("One file is named twice. Give each output a file of its own.")
    for path in paths.values():
        check_file(path, options.overwrite)
    if options.sheet:
        check_no_decisions(options.sheet)

    from smile_pyro import exports  # These load torch.
    from smile_pyro.results.result import load

    result = load(saved)
    least = {} if options.min_probability is None else {"min_probability": options.min_probability}
    prefixes = dict(text.split("=", 1) for text in options.prefix)
    concepts = {"concepts": options.concepts, "source_vocabulary": options.source_vocabulary}
    writers: dict[str, Callable[..., None]] = {
        "omop": partial(exports.write_omop, result, **concepts, **least),
        "sssom": partial(exports.write_sssom, result, prefixes=prefixes, **least),
        "embeddings": partial(write_embeddings, result.embeddings),
        "sheet": partial(exports.write_review, result),
        "report": partial(exports.write_report, result),
    }
    for form, path in paths.items():
        writers[form](path, overwrite=options.overwrite)
        if not options.quiet:
            show(f"Wrote {path}")
