"""``smile-pyro summarize``."""

import textwrap
import warnings
from argparse import Namespace
from pathlib import Path

from smile_pyro.cli.folder import check_file
from smile_pyro.cli.terminal import show
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.sites.summary import summarize_site
from smile_pyro.data.study import write_study
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.files import atomic_write
from smile_pyro.formats.origin import count, redact

_README = "README.txt"
_PROTECTION = (
    "Every name, unit, count, quantile and co-occurrence here rests on at least {}. There is no patient "
    "identifier, time, lowest or highest value. Codes and names are as the hospital wrote them, so read "
    "features.csv before the folder leaves. Summaries of overlapping patients can be compared, and their "
    "differences may be small counts."
)


def run(options: Namespace) -> None:
    """Write what may leave a hospital, and say what was withheld."""
    for name in ("features.csv", _README):
        check_file(options.out / name, options.overwrite)
    if options.events.resolve() in (options.out.resolve(), *options.out.resolve().parents) or (
        options.out.resolve() in options.events.resolve().parents
    ):
        raise InputError(f"--out {options.out} is the folder that leaves. Keep it apart from the events.")
    with warnings.catch_warnings():  # The description lists them.
        warnings.simplefilter("always" if options.quiet else "ignore", InputWarning)
        site = summarize_site(
            options.events, options.site, min_patients=options.min_patients, progress=not options.quiet
        )
    text = write_summary(site, options.out, options.min_patients, overwrite=options.overwrite)
    if not options.quiet:
        show(f"{text}\n\nWrote {options.out}. Send that folder to whoever links the sites.")


def write_summary(site: Dataset, folder: Path, min_patients: int, *, overwrite: bool) -> str:
    """Write a site's summary with a description of it, and return that."""
    head = (
        f"Site {site.features['site'].iloc[0]}: {count(len(site), 'code')}, {len(site.values):,} with values."
    )
    notes = [textwrap.fill(f"- {redact(note)}", 100, subsequent_indent="  ") for note in site.notes]
    protection = textwrap.fill(_PROTECTION.format(count(min_patients, "patient")), 100)
    text = "\n".join([head, *(notes or ["Nothing was withheld."]), "", protection])
    write_study(site, folder, overwrite=overwrite)
    with atomic_write(folder / _README, overwrite=overwrite) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
    return text
