"""``smile-pyro fit``."""

import textwrap
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from smile_pyro.cli.folder import check_folder, describe_folder, saved_result, write_fit, write_scored
from smile_pyro.cli.inputs import read_reviewed
from smile_pyro.cli.reviewing import Plan, describe_review
from smile_pyro.cli.terminal import show, tell
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.joining import has_sites
from smile_pyro.data.summary import headline
from smile_pyro.data.withholding import read_answers, withhold
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.files import check_writable

if TYPE_CHECKING:
    from smile_pyro.models import SmileModel
    from smile_pyro.results.result import Result

SVD_NOTE = (
    "SVD has the fit's rank, uses no anchors or pairs to learn, and is told the true number of clusters."
)
_HOLDOUT_NOTE = "The scores are of a second fit, denied a fifth of the clusters and a quarter of the rest."


def run(options: Namespace) -> None:
    """Fit a study and write the results. Whatever can be refused is refused before torch is loaded."""
    check_outputs(options)
    data = read_reviewed(options)
    if has_sites(data) and data.vocabulary is None:
        message = f"This study has several sites. For their crosswalk, run: smile-pyro link {options.study}"
        warnings.warn(message, InputWarning, stacklevel=1)
    fit_and_write(data, options, options.study.resolve().name, options.study)


def check_outputs(options: Namespace) -> None:
    """Raise `InputError` unless the results and the checkpoint could be written."""
    check_folder(options.out, options.overwrite)
    if options.checkpoint:
        check_writable(options.checkpoint, overwrite=True)


def fit_and_write(data: Dataset, options: Namespace, name: str, study: Path | None = None) -> None:
    """Fit as the flags say, score on a holdout or on the answers in `study`, and write it all."""
    data.check_linked()
    split = withhold(data, seed=options.seed) if options.holdout else None
    say = progress(options)
    say(f"Fitting {headline(data)}.")
    model, start = _model(options)
    result = _fit(data, model, options, options.checkpoint, start)
    plan = Plan.of(options)
    say("Writing the results and the review sheet.")
    write_fit(result, options.out, overwrite=options.overwrite, parquet=options.parquet, plan=plan)

    from smile_pyro.cli.scores import beside_svd, still_withheld

    scores, notes = None, []
    try:
        if split is not None:
            say("Fitting again with part of the study withheld.")
            checkpoint = options.checkpoint and Path(f"{options.checkpoint}.holdout")
            scores = beside_svd(_fit(split[0], model, options, checkpoint), split[1])
            notes = [
                _HOLDOUT_NOTE if len(data.anchors) else "The scores are of a second fit, on 80% of the pairs."
            ]
        elif study and (study / "answers").is_dir() and data.vocabulary is None:
            scores = beside_svd(result, still_withheld(read_answers(study), data))
            notes = ["The scores are against the study's answers folder, which was read after the fit."]
    except InputError as error:  # The fit is sound, and still gets its report.
        warnings.warn(f"The withheld answers could not be scored. {error}", InputWarning, stacklevel=1)
    if scores is not None and "SVD" in scores.index:
        notes.append(SVD_NOTE)
    write_scored(result, options.out, scores, f"SMILE report: {name}", notes, plan)
    conclude(result, scores, notes, options.out, options.quiet, plan)


def progress(options: Namespace) -> Callable[[str], None]:
    """A function that tells of a step, unless asked to be quiet."""
    return (lambda text: None) if options.quiet else tell


def conclude(
    result: "Result",
    scores: pd.DataFrame | None,
    notes: list[str],
    out: Path,
    quiet: bool,
    plan: Plan | None = None,
) -> None:
    """Print what was found, how well it scored, how the review stands, where it is, and any caveat."""
    from smile_pyro.cli.scores import describe_fit, describe_scores
    from smile_pyro.review.proposals import OVERTURNED, UNCONVERGED, caveats

    if not quiet:
        parts = [textwrap.fill(describe_fit(result), 100)]
        parts += [] if scores is None else [f"Held-out scores\n{describe_scores(scores)}"]
        texts = notes if plan is None else [*notes, describe_review(result, plan)]
        parts += [textwrap.fill(text, 100, break_on_hyphens=False) for text in texts]
        show("\n\n".join([*parts, describe_folder(out)]))
    for text in caveats(result):
        if text not in (UNCONVERGED, OVERTURNED):  # `fit` has warned of those
            warnings.warn(text, InputWarning, stacklevel=1)


def _model(options: Namespace) -> tuple["SmileModel", "Result | None"]:
    """The model that the flags name, on top of that of ``--start``; and that result."""
    from smile_pyro.inference.start.earlier import reopened
    from smile_pyro.models import SmileModel
    from smile_pyro.results.result import load
    from smile_pyro.results.storage import is_whole

    model = (SmileModel.paper if options.paper else SmileModel)(options.rank, options.clusters)
    if options.start is None:
        return model, None
    start = load(saved_result(options.start))
    earlier = reopened(start._estimate)
    if not is_whole(earlier):
        message = (
            f"--start {options.start} was fitted with components or priors that its file cannot hold, so "
            "this fit uses the built-in ones. To keep yours, call fit(data, model, start=...) in Python."
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    elif earlier.composite or not options.paper:
        model = earlier.replace(rank=options.rank or earlier.rank, num_clusters=options.clusters)
    return model, start


def _fit(
    data: Dataset,
    model: "SmileModel",
    options: Namespace,
    checkpoint: Path | None,
    start: "Result | None" = None,
) -> "Result":
    from smile_pyro.fitting import fit

    return fit(
        data,
        model,
        guide=options.guide,
        seed=options.seed,
        progress=not options.quiet,
        max_rounds=options.max_rounds,
        checkpoint=checkpoint,
        start=start,
    )
