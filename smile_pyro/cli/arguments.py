"""The subcommands and their flags. Nothing slow is imported, so help is instant."""

import argparse
import os
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

_MODEL = "a sentence-transformers name or folder, or none for no download (default: all-MiniLM-L6-v2)"
_MOVED = "the folder of the result's text model, if it has moved or cannot be downloaded"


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
        ("map", _map, "Map local code names to a vocabulary, and write what fit writes."),
        ("summarize", _summarize, "Reduce a hospital's events to aggregates that may be shared."),
        ("link", _link, "Link several hospitals' summaries, and write a crosswalk, a sheet and a report."),
        ("harmonize", _harmonize, "Recode a hospital's events by a crosswalk."),
        ("assign", _assign, "Place new codes with a saved result, without fitting again."),
        ("search", _search, "Find the concepts of a saved result that are nearest to a text."),
        ("export", _export, "Write a saved result as SSSOM, OMOP, embeddings, a review sheet or a report."),
    ):
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        add(command)
        if name not in ("check", "search"):
            command.add_argument("--overwrite", action="store_true", help="replace earlier results")
            command.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
        if name in ("fit", "map", "link", "assign"):
            text = "do without the reviews that the result in --start or --out holds"
            command.add_argument("--drop-decisions", action="store_true", help=text)
        if name not in ("demo", "search", "summarize", "harmonize"):
            text = "of the text files that are not Unicode, such as cp1251 (default: Windows-1252)"
            command.add_argument("--encoding", type=_encoding, metavar="NAME", help=text)
        command.add_argument("--traceback", action="store_true", help="show where an error was raised")
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    text = "folder for the results (default: demo-results, or the next free demo-results-N)"
    parser.add_argument("--out", type=_path, metavar="DIR", help=text)
    text = "link three invented hospitals instead, from event tables to recoded ones"
    parser.add_argument("--sites", action="store_true", help=text)


def _study(parser: argparse.ArgumentParser) -> None:
    text = "folder with sources/ or features, and any of vocabulary, anchors, prior and the pairs"
    parser.add_argument("study", type=_path, metavar="STUDY", help=text)
    _review(parser)
    _encoder(parser, _MODEL)


def _encoder(parser: argparse.ArgumentParser, text: str) -> None:
    add = parser.add_argument_group("names").add_argument
    add("--text-model", metavar="MODEL", help=text)
    add("--device", help="where the text model runs, such as cpu or cuda (default: the best there is)")


def _review(parser: argparse.ArgumentParser) -> None:
    text = "add the decisions of a filled-in review sheet; repeat for each round of review"
    parser.add_argument("--review", type=_path, metavar="SHEET", action="append", default=[], help=text)


def _sheet(parser: argparse.ArgumentParser, precision: float | None = 0.95) -> None:
    add = parser.add_argument_group("the review").add_argument
    text = "the share of accepted mappings that must be right (default: 0.95)"
    if precision is None:
        text = "export the proposals that the audit vouches for at this precision, such as 0.95"
    add("--precision", type=_share, metavar="P", default=precision, help=text)
    text = "the chance that the guarantee is true (default: 0.9)"
    add("--confidence", type=_share, metavar="P", default=0.9, help=text)
    text = "of the sheet: the likeliest proposals first (default), or the most use in doubt"
    add("--order", choices=["probability", "use"], default="probability", help=text)
    text = "rows in the sheet's random sample; 0 for none (default: as many as a guarantee should take)"
    add("--audit", type=_whole(0), metavar="N", help=text)


def _fit(parser: argparse.ArgumentParser) -> None:
    _study(parser)
    _fitting(parser)


def _map(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("codes", type=_path, metavar="CODES", help="table of code, description")
    text = "table of concept, name; the folder of an Athena download; Loinc.csv; or an OBO or OWL file"
    parser.add_argument("vocabulary", type=_path, metavar="VOCABULARY", help=text)
    _fitting(parser)
    _review(parser)
    _encoder(parser, _MODEL)
    add = parser.add_argument_group("concepts to keep (each may be repeated)").add_argument
    for flag, name, example in (
        ("--vocabulary", "vocabularies", "LOINC"),
        ("--domain", "domains", "Measurement"),
        ("--class", "classes", "'Lab Test'"),
    ):
        add(flag, f"--{name}", dest=name, metavar="NAME", action="append", help=f"such as {example}")
    add = parser.add_argument_group("what is known already (all optional)").add_argument
    text = "mappings: code, cluster; OMOP SOURCE_TO_CONCEPT_MAP; Usagi; or SSSOM"
    add("--anchors", "--known", type=_path, metavar="FILE", help=text)
    for name, text in {
        "unmatched": "code: reviewed, and with no concept",
        "prior": "code, cluster, probability",
        "candidates": "code1, code2: may have one concept",
        "similar": "code1, code2, label",
        "related": "code1, code2, label",
        "parents": "concept, parent",
    }.items():
        add(f"--{name}", type=_path, metavar="FILE", help=text)
    text = "a hospital's own embeddings, named after the file by default; may be repeated"
    add("--source", type=_source, metavar="[NAME=]FILE", action="append", default=[], help=text)


def _events(parser: argparse.ArgumentParser) -> None:
    text = "CSV, Parquet or a MEDS folder: patient, code, and any of time, record, description, unit, value"
    parser.add_argument("events", type=_path, metavar="EVENTS", help=text)
    parser.add_argument("--site", metavar="NAME", required=True, help="the hospital's name in the study")


def _summarize(parser: argparse.ArgumentParser) -> None:
    _events(parser)
    parser.add_argument("--out", type=_path, metavar="DIR", required=True, help="folder for the summary")
    text = "withhold whatever rests on fewer patients (default: 11)"
    parser.add_argument("--min-patients", type=_whole(1), metavar="N", default=11, help=text)


def _harmonize(parser: argparse.ArgumentParser) -> None:
    _events(parser)
    add = parser.add_argument
    add("--crosswalk", type=_path, metavar="FILE", required=True, help="crosswalk.csv, or its folder")
    add("--out", dest="file", type=_path, metavar="FILE", required=True, help=".csv or .parquet")


def _link(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sites", type=_path, nargs="+", metavar="DIR", help="the folders that summarize wrote")
    add("--out", type=_path, metavar="DIR", required=True, help="folder for the results")
    add("--start", type=_path, metavar="RESULT", help="an earlier result: keeps its identifiers and answers")
    add("--rank", type=_whole(2), metavar="N", help="dimension of the shared space (default: chosen)")
    add("--seed", type=_whole(0), metavar="N", default=0, help="seed of the fit (default: 0)")
    _review(parser)
    _sheet(parser)
    _encoder(parser, _MODEL)
    add = parser.add_argument_group("what is known already (all optional; codes are SITE:CODE)").add_argument
    for name, text in {
        "same": "code1, code2, label: the same, or different",
        "groups": "an earlier crosswalk.csv, whose identifiers, names and units are kept",
        "anchors": "code, cluster",
        "vocabulary": "concept, name; the folder of an Athena download; or an OBO file",
        "candidates": "code1, code2: worth comparing",
        "similar": "code1, code2, label",
        "related": "code1, code2, label",
    }.items():
        add(f"--{name}", type=_path, metavar="FILE", help=text)


def _assign(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=_path, metavar="RESULT", help="a result.smile, or the folder with it")
    text = "table of code, description; embeddings, named after their source; or a study folder"
    add("new", type=_path, metavar="NEW", help=text)
    add("--out", type=_path, metavar="DIR", required=True, help="folder for the results")
    add("--parquet", action="store_true", help="write the embeddings as Parquet in place of CSV")
    _review(parser)
    _sheet(parser)
    _encoder(parser, _MOVED)


def _search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=_path, metavar="RESULT", help="a result.smile, or the folder with it")
    add("text", nargs="+", metavar="TEXT", help="the words to look for")
    add("--top", type=_whole(1), metavar="N", default=10, help="how many to show (default: 10)")
    _encoder(parser, _MOVED)


def _fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=_path, metavar="DIR", required=True, help="folder for the results")
    add(
        "--guide",
        choices=["map", "meanfield", "mcmc"],
        default="map",
        help="point estimate (default) or posterior",
    )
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
    add("--start", type=_path, metavar="RESULT", help="an earlier result: keeps its reviews, and is faster")
    add("--holdout", action="store_true", help="score a second fit that is denied some of the anchors")
    add("--parquet", action="store_true", help="write the embeddings as Parquet in place of CSV")
    _sheet(parser)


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
    _sheet(parser, precision=None)
    add = parser.add_argument
    text = "in place of --precision: leave less likely codes unmapped (default: SSSOM 0.5, OMOP 0.9)"
    add("--min-probability", type=float, metavar="P", help=text)
    add("--prefix", metavar="NAME=URI", action="append", default=[], help="for SSSOM; may be repeated")
    text = "for OMOP, unless the vocabulary has OMOP's identifiers: cluster, concept_id, vocabulary_id"
    add("--concepts", type=_path, metavar="TABLE", help=text)
    add("--source-vocabulary", metavar="ID", help="for OMOP: the source_vocabulary_id of the codes")
    add(
        "--target-vocabulary", metavar="ID", help="for OMOP: that of the concepts, if the vocabulary has none"
    )


def _path(text: str) -> Path:
    if not text:  # an unset shell variable would otherwise mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return Path(text).expanduser()
    except RuntimeError:  # ~name, where no user has that name
        return Path(text)


def _encoding(text: str) -> str:
    try:
        b"a".decode(text, "replace")
    except LookupError:
        raise argparse.ArgumentTypeError(f"give an encoding such as cp1251, not {text!r}") from None
    return text


def _source(text: str) -> tuple[str, Path]:
    name, equals, path = text.partition("=")
    if equals and not os.path.exists(text):
        return name, _path(path)
    return Path(text).name.partition(".")[0], _path(text)


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 < (share := float(text[:-1]) / 100 if text.endswith("%") else float(text)) < 1:
            return share
    raise argparse.ArgumentTypeError(f"give a number above 0 and below 1, such as 0.95, not {text!r}")


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of at least {least}, not {text!r}")
        return int(text)

    return parse
