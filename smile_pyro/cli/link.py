"""``smile-pyro link``."""

import textwrap
import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from smile_pyro.cli.folder import REPORT, RESULT, check_file, saved_dataset, saved_result
from smile_pyro.cli.inputs import encoder_options
from smile_pyro.cli.reviewing import Plan
from smile_pyro.cli.terminal import show, tell
from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.files import check_writable
from smile_pyro.formats.origin import Origin, count
from smile_pyro.formats.writers import write_table
from smile_pyro.review.decisions import apply_reviews
from smile_pyro.review.links.decisions import carry_answers, with_answers

if TYPE_CHECKING:
    from smile_pyro.results.result import Result

CROSSWALK = "crosswalk.csv"
_FILES = (RESULT, "review.xlsx", "review.csv", CROSSWALK, "changes.csv", REPORT)
_TABLES = ("same", "groups", "anchors", "candidates", "similar", "related")
_MOST_WORKBOOK_ROWS = 100_000  # a longer one takes minutes to write
_CHANGES = {"merged": "merged into another", "split": "split", "moved": "lost codes to another"}
_NEXT_ROUND = "To take in a filled-in sheet, repeat the command with another --out, --start and --review."


def run(options: Namespace) -> None:
    """Join the sites' summaries, add what is known, fit, and write the results."""
    check_outputs(options.out, options.overwrite)
    start = saved_dataset(options.start) if options.start else None
    encoder = encoder_options(options)
    if start is not None and start.encoder is not None:
        encoder.setdefault("text_model", start.encoder.text_model)
    tables = {name: getattr(options, name) for name in _TABLES}
    data = Dataset.from_sites(options.sites, vocabulary=options.vocabulary, **encoder, **tables)
    link_and_write(with_reviews(data, start, options), options, "SMILE report: linked sites")


def check_outputs(folder: Path, overwrite: bool) -> None:
    """Raise `InputError` unless every result could be written."""
    for name in _FILES:
        check_file(folder / name, overwrite)


def with_reviews(data: Dataset, start: Dataset | None, options: Namespace) -> Dataset:
    """Add the answers of ``--start`` and of each review sheet, and see that ``--out`` loses none."""
    data = apply_reviews(data, options.review, None if options.drop_decisions else start)
    if (saved := options.out / RESULT).is_file() and not options.drop_decisions:
        earlier = carry_answers(saved_dataset(saved), data, Origin("out"))
        if lost := len(with_answers(data.same, earlier)) - len(data.same):
            raise InputError(
                f"{saved} holds {count(lost, 'answer')} that this run would lose. Keep them with --start, or "
                "with --review for each sheet; or pass --drop-decisions."
            )
    return data


def link_and_write(data: Dataset, options: Namespace, title: str) -> "Result":
    """Fit as the flags say, write the results, and say what was found."""
    from smile_pyro.fitting import fit  # These load torch.
    from smile_pyro.models import SmileModel
    from smile_pyro.results.result import load

    if not options.quiet:
        tell(f"Linking {count(len(data), 'code')} of {data.features['site'].nunique()} sites.")
    start = load(saved_result(options.start)) if options.start else None
    model = SmileModel(options.rank) if options.rank else None
    result = fit(data, model, seed=options.seed, progress=not options.quiet, start=start)
    text = write_links(result, options.out, Plan.of(options), title, overwrite=options.overwrite)
    if not options.quiet:
        show(text)
    return result


def write_links(result: "Result", folder: Path, plan: Plan, title: str, *, overwrite: bool) -> str:
    """Write the result, the crosswalk, the review sheet and the report, and describe them."""
    from smile_pyro.matching.links.groups import changes  # These load torch.
    from smile_pyro.results.sites import required
    from smile_pyro.review.audit.links import audited_data
    from smile_pyro.review.links.outcomes import link_guarantee, site_coverage, with_accepted
    from smile_pyro.review.links.report import FIRST_DAY, write_link_report
    from smile_pyro.review.links.sheet import link_sheet, write_link_sheet
    from smile_pyro.review.settled import use

    links = required(result._links, "link")
    result.save(folder / RESULT, overwrite=overwrite)
    for name in _FILES[1:]:  # An interruption then leaves files missing, not those of two fits mixed.
        check_writable(folder / name, overwrite=overwrite)
        (folder / name).unlink(missing_ok=True)
    promise = link_guarantee(links, **plan.guarantee)
    table = with_accepted(links, promise)
    write_table(table.round(4), folder / CROSSWALK)
    if len(changed := changes(links.data, table)):
        write_table(changed, folder / "changes.csv")
    sheet = link_sheet(links, audit=plan.audit, **plan.guarantee)
    write_link_sheet(sheet, folder / "review.csv")
    try:
        if len(sheet) <= _MOST_WORKBOOK_ROWS:
            write_link_sheet(sheet, folder / "review.xlsx")
    except InputError as error:
        warnings.warn(str(error), InputWarning, stacklevel=1)
    write_link_report(links, folder / REPORT, promise, title=title)

    coverage = site_coverage(table, use(links.data)).rename_axis(None)
    advice = (
        [str(promise)] * bool(len(audited_data(links.data).audits))
        + [FIRST_DAY] * (len(links.model.same) == 0)
        + [_NEXT_ROUND]
    )
    names = ", ".join(sorted(name for name in _FILES if (folder / name).exists()))
    paragraphs = [
        textwrap.fill(_describe_groups(table, changed), 100),
        coverage.to_string(float_format="{:.0%}".format),
        textwrap.fill(" ".join(advice), 100, break_on_hyphens=False),
        f"Wrote to {folder}: {names}\nOpen {folder / REPORT} in a browser.",
    ]
    return "\n\n".join(paragraphs)


def _describe_groups(crosswalk: pd.DataFrame, changed: pd.DataFrame) -> str:
    sites = crosswalk.groupby("group")["site"].nunique()
    text = (
        f"{count(len(crosswalk), 'code')} fall into {count(len(sites), 'group')}, "
        f"{(sites > 1).sum():,} of them at two sites or more."
    )
    told = [f"{n:,} {_CHANGES[kind]}" for kind, n in changed.groupby("change")["earlier"].nunique().items()]
    return f"{text} Of the earlier groups, {', '.join(told)}." if told else text
