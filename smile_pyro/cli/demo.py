"""``smile-pyro demo``."""

import itertools
import os
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from smile_pyro.cli.fit import SVD_NOTE, conclude, progress
from smile_pyro.cli.folder import check_folder, write_fit, write_scored
from smile_pyro.cli.terminal import show
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.hpo import CREDIT, hpo_names, hpo_study
from smile_pyro.data.study import write_study
from smile_pyro.data.summary import headline
from smile_pyro.data.withholding import Answers, write_answers
from smile_pyro.formats.files import locked
from smile_pyro.formats.writers import write_table

if TYPE_CHECKING:
    from smile_pyro.results.result import Result

_DEFAULT, _NAMES = "demo-results", "names"
_TERMS, _CLUSTERS = 8, 4


def run(options: Namespace) -> None:
    """Build the example study, fit it, and show the answers beside the withheld truth."""
    if options.out:
        _run(options.out, options)
        return
    with locked(out := Path(_DEFAULT) if options.overwrite else _free_folder()):
        _run(out, options)


def _run(out: Path, options: Namespace) -> None:
    if options.sites:
        from smile_pyro.cli import sites_demo  # This loads DuckDB.

        return sites_demo.run(options, out)
    for folder in (out, out / _NAMES):
        check_folder(folder, options.overwrite)
    say = progress(options)
    say("Building a study from the Human Phenotype Ontology, with OMIM and Orphanet as two institutions.")
    data, answers = hpo_study()
    write_study(data, out / "study", overwrite=options.overwrite)
    write_answers(answers, out / "study", overwrite=options.overwrite)
    say(f"Fitting {headline(data)}. The clusters of {len(answers.clusters):,} are withheld.")

    from smile_pyro.cli.scores import beside_svd  # These load torch.
    from smile_pyro.fitting import fit

    result = fit(data, progress=not options.quiet)
    say("Scoring, and writing the results.")
    write_fit(result, out, overwrite=options.overwrite)
    scores, notes = beside_svd(result, answers), [SVD_NOTE, CREDIT]
    write_scored(result, out, scores, "SMILE report: Human Phenotype Ontology", notes)
    if not options.quiet:
        show(f"\n{_mapped_terms(result, answers)}\n\n{_found_clusters(result)}\n")
    conclude(result, scores, notes, out, options.quiet)
    say("\nThe other job: mapping local names to a vocabulary, with no known mapping and no download.")
    text = _map_names(out / _NAMES, options)
    if not options.quiet:
        show(text)


def _map_names(out: Path, options: Namespace) -> str:
    """Map synonyms to the ontology's own names, and describe the outcome beside the nearest name's."""
    from smile_pyro.cli.scores import describe_fit
    from smile_pyro.evaluation.mapping import nearest_name, score_mapping
    from smile_pyro.fitting import fit

    codes, vocabulary, answers = tables = hpo_names()
    data = Dataset.from_names(codes, vocabulary, text_model=None)
    result = fit(data, progress=not options.quiet)
    write_fit(result, out, overwrite=options.overwrite)
    write_scored(result, out, None, "SMILE report: synonyms of cardiovascular terms", [CREDIT])
    for name, table in zip(("codes", "vocabulary", "answers"), tables, strict=True):
        write_table(table, out / f"{name}.csv", overwrite=options.overwrite)
    mappings = {"SMILE": result.mapping(), "nearest name": nearest_name(data)}
    scores = pd.DataFrame({name: score_mapping(each, answers) for name, each in mappings.items()})
    return "\n\n".join(
        [
            textwrap.fill(describe_fit(result), 100),
            scores.to_string(float_format="{:.3f}".format),
            f"The two input files, the review sheet and the report are in {out}.",
        ]
    )


def _free_folder() -> Path:
    names = itertools.chain([_DEFAULT], (f"{_DEFAULT}-{number}" for number in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def _mapped_terms(result: "Result", answers: Answers) -> str:
    """Terms at even steps down the ranking, so that the truth has no say in which are shown."""
    mapping = result.mapping(runners_up=0).join(answers.clusters["cluster"].rename("truth"), how="inner")
    likely = mapping[mapping["probability"] >= 0.5].sort_values("probability", ascending=False)
    shown = likely.iloc[np.linspace(0, len(likely) - 1, min(_TERMS, len(likely))).astype(int)]
    lines = ["Withheld terms mapped to known clusters, at even steps from the surest down to 0.5"]
    for row in shown.join(result.data.features).itertuples():
        verdict = "right" if row.cluster == row.truth else "wrong"
        lines.append(f"  {row.probability:.2f} {verdict}  {row.description}  ->  {row.cluster}")
    return "\n".join(lines)


def _found_clusters(result: "Result") -> str:
    """The clusters with no anchor whose likeliest members are surest."""
    from smile_pyro.review.report.findings import found_groups

    lines = ["The surest of the clusters found with no anchor"]
    for name, size, terms in found_groups(result).head(_CLUSTERS).itertuples():
        text = f"{name} ({size} terms): {'; '.join(terms)}{'; ...' if size > len(terms) else ''}"
        lines.append(textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="      "))
    return "\n".join(lines)
