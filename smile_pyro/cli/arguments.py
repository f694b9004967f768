"""The subcommands and their flags. Nothing slow is imported, so help is instant."""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path


def build_parser() -> argparse.ArgumentParser:
    """The parser of ``smile-pyro``."""
    parser = argparse.ArgumentParser(
        prog="smile-pyro",
        description="Align embeddings of clinical codes, map the codes and find synonym clusters.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('smile-pyro')}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add, text in (
        ("demo", _demo, "Fit and score an example study of Human Phenotype Ontology terms."),
        ("check", _study, "Show what a study folder holds and what looks suspicious, without fitting."),
        ("fit", _fit, "Fit a study folder, and write the results, a review sheet and a report."),
        ("export", _export, "Write a saved result as SSSOM, OMOP, embeddings, a review sheet or a report."),
    ):
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        add(command)
        if name != "check":
            command.add_argument("--overwrite", action="store_true", help="replace earlier results")
            command.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
        command.add_argument("--traceback", action="store_true", help="show where an error was raised")
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    text = "folder for the results (default: demo-results, or the next free demo-results-N)"
    parser.add_argument("--out", type=_path, metavar="DIR", help=text)


def _study(parser: argparse.ArgumentParser) -> None:
    text = "folder with sources/ and any of features, anchors, prior, candidates, similar and related"
    parser.add_argument("study", type=_path, metavar="STUDY", help=text)
    text = "add the decisions of a filled-in review sheet; repeat for each round of review"
    parser.add_argument("--review", type=_path, metavar="SHEET", action="append", default=[], help=text)


def _fit(parser: argparse.ArgumentParser) -> None:
    _study(parser)
    add = parser.add_argument
    add("--out", type=_path, metavar="DIR", required=True, help="folder for the results")
    add("--guide", choices=["map", "meanfield"], default="map", help="point estimate (default) or posterior")
    add("--paper", action="store_true", help="fit the paper's model to the letter")
    add("--rank", type=_whole(2), metavar="N", help="dimension of the shared space (default: chosen)")
    add(
        "--clusters", type=_whole(1), metavar="N", help="anchored and new clusters together (default: chosen)"
    )
    add(
        "--seed", type=_whole(0), metavar="N", default=0, help="seed of the fit and of --holdout (default: 0)"
    )
    add(
        "--max-rounds", type=_whole(1), metavar="N", default=100, help="most rounds of a stage (default: 100)"
    )
    add("--checkpoint", type=_path, metavar="FILE", help="keep the fit's state here, and resume from it")
    add("--holdout", action="store_true", help="score a second fit that is denied some of the anchors")
    add("--parquet", action="store_true", help="write the embeddings as Parquet in place of CSV")


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=_path, metavar="RESULT", help="a result.smile, or the folder with it")
    add = parser.add_argument_group("files to write (at least one)").add_argument
    add("--sssom", type=_path, metavar="FILE", help="the mapping as SSSOM TSV")
    add("--omop", type=_path, metavar="FILE", help="the mapping as OMOP SOURCE_TO_CONCEPT_MAP")
    add(
        "--embeddings",
        type=_path,
        metavar="FILE",
        help=".csv, .tsv, .parquet, .npz, or word2vec .vec or .bin",
    )
    add("--sheet", type=_path, metavar="FILE", help="a review sheet, .xlsx or .csv")
    add("--report", type=_path, metavar="FILE", help="the HTML report, without held-out scores")
    add = parser.add_argument
    text = "leave less likely codes unmapped (default: 0.5 for SSSOM, 0.9 for OMOP)"
    add("--min-probability", type=float, metavar="P", help=text)
    add("--prefix", metavar="NAME=URI", action="append", default=[], help="for SSSOM; may be repeated")
    add("--concepts", type=_path, metavar="TABLE", help="for OMOP: cluster, concept_id, vocabulary_id")
    add("--source-vocabulary", metavar="ID", help="for OMOP: the source_vocabulary_id of the codes")


def _path(text: str) -> Path:
    if not text:  # an unset shell variable would otherwise mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return Path(text).expanduser()
    except RuntimeError:  # ~name, where no user has that name
        return Path(text)


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of at least {least}, not {text!r}")
        return int(text)

    return parse
