"""``smile-pyro export``."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

from smile_pyro.cli.folder import check_file, saved_result, warn_of_later_decisions
from smile_pyro.cli.reviewing import Plan
from smile_pyro.cli.terminal import show
from smile_pyro.errors import InputError
from smile_pyro.formats.writers import details_path, write_embeddings

_FORMS = ("omop", "sssom", "embeddings", "sheet", "report")


def run(options: Namespace) -> None:
    """Write each form that was asked for from a saved result."""
    paths = {form: path for form in _FORMS if (path := getattr(options, form))}
    saved = saved_result(options.result)
    if not paths:
        raise InputError(f"Name a file to write with one of {', '.join(f'--{form}' for form in _FORMS)}.")
    if options.omop and not options.source_vocabulary:
        raise InputError("--omop needs --source-vocabulary, a name for the codes' vocabulary such as Local.")
    if options.precision and options.min_probability is not None:
        raise InputError("Give either --precision or --min-probability, not both.")
    if bare := [text for text in options.prefix if "=" not in text]:
        raise InputError(f"--prefix takes NAME=URI; it is {bare[0]!r}.")
    outputs = [*paths.values(), *([details_path(options.omop)] if options.omop else [])]
    files = [path.resolve() for path in (saved, options.concepts, *outputs) if path]
    if len(set(files)) < len(files):
        raise InputError("One file is named twice. Give each output a file of its own.")
    for path in outputs:
        check_file(path, options.overwrite)

    from smile_pyro import exports  # These load torch.
    from smile_pyro.results.result import load

    result, plan = load(saved), Plan.of(options)
    warn_of_later_decisions(saved)
    least = plan.guarantee if options.precision else {"min_probability": options.min_probability}
    prefixes = dict(text.split("=", 1) for text in options.prefix)
    concepts = {
        name: getattr(options, name) for name in ("concepts", "source_vocabulary", "target_vocabulary")
    }
    writers: dict[str, Callable[..., None]] = {
        "omop": partial(exports.write_omop, result, **concepts, **least),
        "sssom": partial(exports.write_sssom, result, prefixes=prefixes, **least),
        "embeddings": partial(write_embeddings, result.embeddings),
        "sheet": partial(exports.write_review, result, **plan.sheet),
        "report": partial(exports.write_report, result, audit=plan.audit, **plan.guarantee),
    }
    for form, path in paths.items():
        writers[form](path, overwrite=options.overwrite)
        if not options.quiet:
            show(f"Wrote {path}" + (f" and {details_path(path)}" if form == "omop" else ""))
    if options.precision and not options.quiet and (promise := exports.guarantee(result, **plan.guarantee)):
        show(str(promise))
