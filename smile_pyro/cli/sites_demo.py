"""``smile-pyro demo --sites``."""

import warnings
from argparse import Namespace
from pathlib import Path

import pandas as pd

from smile_pyro.cli.folder import check_file
from smile_pyro.cli.harmonize import describe_outcomes, write_recoded
from smile_pyro.cli.link import check_outputs, write_links
from smile_pyro.cli.reviewing import DEFAULT_PLAN
from smile_pyro.cli.summarize import write_summary
from smile_pyro.cli.terminal import show
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.sites.example import SITES, example_events
from smile_pyro.data.sites.summary import summarize_site
from smile_pyro.errors import InputWarning
from smile_pyro.formats.writers import write_table

_SHOWN = 8
_TITLE = "SMILE report: three invented hospitals"


def run(options: Namespace, out: Path) -> None:
    """Go from three hospitals' invented events to recoded ones, with no download."""
    check_outputs(out / "linked", options.overwrite)
    for name in ("answers", *(f"{folder}/{site}" for folder in ("events", "recoded") for site in SITES)):
        check_file(out / f"{name}.csv", options.overwrite)
    say = (lambda text: None) if options.quiet else show
    events, concepts = example_events()
    write_table(concepts.reset_index(), out / "answers.csv", overwrite=True)
    say("1. Each hospital summarizes its own events, which are invented.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # What they would say is printed in fewer words.
        for site, table in events.items():
            write_table(table.astype({"time": str}), out / "events" / f"{site}.csv", overwrite=True)
            summary = summarize_site(out / "events" / f"{site}.csv", site, progress=False)
            write_summary(summary, out / "summaries" / site, 11, overwrite=options.overwrite)
            withheld = table["code"].nunique() - len(summary)
            say(f"   {site}: {len(table):,} rows become {len(summary)} codes; {withheld} withheld as rare")

        from smile_pyro.fitting import fit  # This loads torch.

        say("\n2. The centre links the summaries, with no known mapping and no text model.\n")
        data = Dataset.from_sites([out / "summaries" / site for site in SITES], text_model=None)
        result = fit(data, progress=not options.quiet)
        say(write_links(result, out / "linked", DEFAULT_PLAN, _TITLE, overwrite=options.overwrite))
        crosswalk = result.crosswalk()
        say(f"\n{_against_truth(crosswalk, concepts)}")
        say(f"\n3. Each hospital recodes its own events, into {out / 'recoded'}.")
        for site in SITES:
            given, recoded = (out / folder / f"{site}.csv" for folder in ("events", "recoded"))
            outcomes = write_recoded(given, crosswalk, site, recoded, progress=False)
            say(f"   {site}: {describe_outcomes(outcomes)}")


def _against_truth(crosswalk: pd.DataFrame, concepts: pd.Series) -> str:
    """How many pairs are right, and groups at even steps down the ranking, whether right or wrong."""
    table = crosswalk.assign(concept=crosswalk["code"].map(concepts))
    found, true, right = (
        int((sizes * (sizes - 1) // 2).sum())
        for sizes in (table.groupby(keys).size() for keys in ("group", "concept", ["group", "concept"]))
    )
    groups = (
        table[table["status"] != "alone"]
        .groupby("group")
        .agg(
            probability=("probability", "min"),
            concepts=("concept", "nunique"),
            names=("description", " | ".join),
        )
    )
    groups = groups.sort_values("probability", ascending=False)
    lines = [
        f"{right} of the {found} linked pairs are right, and {true} pairs are the same in truth. Some groups:"
    ]
    for row in groups.iloc[:: max(len(groups) // _SHOWN, 1)].itertuples():
        lines.append(f"   {row.probability:.2f} {'right' if row.concepts == 1 else 'wrong'}  {row.names}")
    return "\n".join(lines)
