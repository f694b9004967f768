"""A study as a folder."""

import difflib
import json
import os
import re
from pathlib import Path
from typing import Any

from smile_pyro.data.checks.tables import COLUMNS, clean_table
from smile_pyro.data.dataset import Dataset, build_from_names
from smile_pyro.data.names.encoder import Encoder
from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.formats.origin import Origin, examples, warn
from smile_pyro.formats.readers import EMBEDDING_SUFFIXES, TABLE_SUFFIXES, code_lists, load_embeddings
from smile_pyro.formats.readers.streams import split_name
from smile_pyro.formats.standards import owl
from smile_pyro.formats.writers import write_embeddings, write_table

__all__ = ["read_study", "write_study"]

# Hidden files, editors' locks and backups, what file managers leave behind, and documentation.
_IGNORED = re.compile(
    r"\..*|~\$.*|.*~|thumbs\.db|desktop\.ini|__macosx|(readme|licen[cs]e)(\..*)?", re.IGNORECASE
)
_TABLES = (*COLUMNS, "vocabulary", "parents")
_ENCODER = "encoder.json"
_SOURCE_NAME = re.compile(r'[^\x00-\x1f<>:"/\\|?*]{1,100}')


def read_study(
    folder: str | os.PathLike[str],
    *,
    text_model: str | os.PathLike[str] | None = "auto",
    device: str | None = None,
    progress: bool = True,
    mmap: bool = False,
) -> Dataset:
    """Read a study folder.

    A folder with a vocabulary, with no ``sources/``, with a column ``site`` in its features, or that
    `write_study` wrote from names, is a study from names, as `Dataset.from_names` builds it. In any other,
    descriptions are not embedded.

    Parameters
    ----------
    folder
        Holds any of ``sources/NAME.*`` (one file of embeddings per source), ``features.*``, ``vocabulary.*``,
        ``parents.*``, ``anchors.*``, ``prior.*``, ``candidates.*``, ``similar.*``, ``related.*``,
        ``unmatched.*``, ``values.*``, ``same.*`` and ``groups.*``. Other folders, such as ``answers/``, are
        never read. Sources are ordered by name.
    text_model, device, progress
        For a study from names, as in `Dataset.from_names`. ``"auto"`` is the model that the study was written
        with, or else the default one.
    mmap
        Leave the vectors of ``.npy`` sources on disk.

    Raises
    ------
    InputError
        For two files of one name, a source or table in an unknown format, and whatever `Dataset` refuses.
    """
    origin = _origin(folder)
    root = Path(folder).expanduser()
    if not os.path.isdir(root):
        raise InputError(
            f"{folder}: there is no such folder. Give the folder that holds sources/ or features.csv."
        )
    sources: dict[str, Any] = _find_sources(root, origin)
    tables: dict[str, Any] = _find_tables(root, origin)
    if not sources and "features" not in tables:
        raise origin.error(
            "it has no embeddings and no names. Put one file per source in sources/, such as "
            "sources/office.csv, or the codes' descriptions in features.csv."
        )
    for name, path in sources.items():
        if mmap and path.suffix.lower() == ".npy":
            sources[name] = load_embeddings(
                path, Origin(f"source {name!r} ({path})", origin.notes), mmap=True
            )
    if sources and tables.keys() <= COLUMNS.keys() and not _links_names(tables.get("features"), sources):
        if text_model not in ("auto", None):
            origin.note("the text model was not used, as the study has sources and no vocabulary.")
        warn(origin.notes)
        data = Dataset(sources, **tables)
        data.notes[:0] = origin.notes
        return data
    if "features" not in tables:
        raise origin.error("it has no names to map. Put the columns code and description in features.csv.")
    options: dict[str, Any] = {"device": device, "progress": progress}
    options |= {} if text_model == "auto" else {"text_model": text_model}
    encoder = _read_encoder(tables.pop("encoder")).using(**options) if "encoder" in tables else options
    return build_from_names(encoder=encoder, sources=sources, notes=origin.notes, **tables)


def read_new_codes(path: Path, fitted: Dataset) -> Dataset:
    """Read codes to assign to the study `fitted`: a study folder, a table of names, or one source's file.

    A file is a source if it is named after one. In a study that has no names and one source, any file is.
    """
    origin = _origin(path)
    sources: dict[str, Any] = {}
    tables: dict[str, Any] = {}
    own = [name for name in fitted.sources if not (fitted.encoder and name in fitted.encoder.sources)]
    if path.is_dir():
        sources, tables = _find_sources(path, origin), _find_tables(path, origin)
        for name in tables.keys() - COLUMNS.keys():
            origin.note(f"a file was not read, as the fitted study's is used ({tables.pop(name).name!r}).")
    elif (stem := split_name(path)[0]) in own:
        sources = {stem: path}
    elif fitted.encoder:
        tables = {"features": path}
    elif len(own) == 1:
        sources = {own[0]: path}
    warn(origin.notes)
    if fitted.encoder and "features" in tables:
        return fitted.with_codes(sources=sources, **tables)
    if not sources:
        raise origin.error(
            "it has no features.csv and no sources/. Put the new codes' names in features.csv."
            if fitted.encoder
            else f"the fit needs embeddings from one of its sources ({examples(own, 8)}). Name the file "
            f"after its source, or give a folder that holds sources/{own[0]}.csv and the like."
        )
    return Dataset(sources, vocabulary=fitted.vocabulary, encoder=fitted.encoder, **tables)


def write_study(data: Dataset, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a folder that `read_study` reads back: sources as ``.npz`` and the other tables as CSV.

    Of a study from names, the encoder is written in place of the sources that it makes.

    `overwrite` replaces files of the same name. Nothing is deleted, so a folder that holds other sources or
    tables is refused.
    """
    if not isinstance(data, Dataset):
        raise InputError(f"write_study takes a Dataset and then a folder, not a {type(data).__name__}.")
    origin = _origin(folder)
    root = Path(folder).expanduser()
    lower = [name.lower() for name in data.sources]
    for name in data.sources:
        if (
            not _SOURCE_NAME.fullmatch(name)
            or _IGNORED.fullmatch(f"{name}.npz")
            or lower.count(name.lower()) > 1
        ):
            raise origin.error(f"the source {name!r} cannot give its name to a file of its own. Rename it.")
    made = data.encoder.sources if data.encoder else ()
    sources = {
        root / "sources" / f"{name}.npz": table for name, table in data.sources.items() if name not in made
    }
    tables = {
        root / f"{name}.csv": table.reset_index(drop=name not in ("features", "anchors"))
        for name in COLUMNS
        if len(table := getattr(data, name))
    }
    if data.vocabulary is not None:
        tables[root / "vocabulary.csv"] = data.vocabulary.as_table()
        if len(data.vocabulary.parents):
            tables[root / "parents.csv"] = data.vocabulary.parents
    written = [*sources, *tables, *([root / _ENCODER] if data.encoder else [])]
    for path in written:
        check_writable(path, overwrite=overwrite)
    present = [*_find_sources(root, origin).values(), *_find_tables(root, origin).values()]
    if stale := [str(path.relative_to(root)) for path in present if path not in written]:
        raise origin.error(
            f"{examples(stale)} would be read as part of this study. Move that, or choose another folder."
        )
    for path, table in sources.items():
        write_embeddings(table, path, overwrite)
    for path, table in tables.items():
        write_table(table, path, overwrite=overwrite)
    if data.encoder:
        with atomic_write(root / _ENCODER, overwrite=overwrite) as temporary:
            temporary.write_text(json.dumps(data.encoder.describe()), encoding="utf-8")


def _links_names(features: Path | None, sources: dict[str, Any]) -> bool:
    """Whether the codes have sites and names, and no source stands for those names already."""
    if features is None or sources.keys() & {"ngrams", "text"}:
        return False
    table = clean_table("features", features, None, [])
    return "site" in table and bool((table["description"] != "").any())


def _read_encoder(path: Path) -> Encoder:
    try:
        return Encoder.from_description(json.loads(path.read_bytes()))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not as write_study wrote it ({error!r}). Remove it.") from error


def _origin(folder: Any) -> Origin:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"Give the path of a study folder, not a value of type {type(folder).__name__}.")
    return Origin(f"study ({folder})")


def _entries(folder: Path, origin: Origin) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not _IGNORED.fullmatch(path.name))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise origin.error(f"cannot list {folder}: {error.strerror}. Check its permissions.") from error


def _find_sources(root: Path, origin: Origin) -> dict[str, Path]:
    paths = [
        path
        for entry in _entries(root, origin)
        if entry.name.lower() == "sources"
        for path in _entries(entry, origin)
    ]
    lists = {file for path in paths if path.suffix.lower() == ".npy" for file in code_lists(path)}
    found: dict[str, Path] = {}
    for path in paths:
        if path.is_dir():
            origin.note(f"a folder among the sources was not read ({path.name!r}). A source is one file.")
        elif path not in lists:
            _claim(found, split_name(path)[0], path, EMBEDDING_SUFFIXES, origin)
    return dict(sorted(found.items()))


def _find_tables(root: Path, origin: Origin) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in _entries(root, origin):
        stem, suffix = split_name(path)
        name = stem.strip().lower()
        if path.is_dir() and name != "vocabulary":
            continue
        if path.name == _ENCODER:
            found["encoder"] = path
        elif name in _TABLES:
            others = (
                (".obo", *owl.SUFFIXES, *([suffix] if path.is_dir() else [])) if name == "vocabulary" else ()
            )
            _claim(found, name, path, (*TABLE_SUFFIXES, *others), origin)
        elif (close := difflib.get_close_matches(name, _TABLES, 1, 0.7)) or suffix in TABLE_SUFFIXES:
            names = f"{close[0]}{suffix}" if close else f"one of {', '.join(_TABLES)}"
            origin.note(
                f"a file has no known name: {path.name!r} was not read. If it is part of the study, "
                f"name it {names}."
            )
    return found


def _claim(found: dict[str, Path], name: str, path: Path, suffixes: tuple[str, ...], origin: Origin) -> None:
    """Record `path` as the file of `name`, unless its format is unknown or `name` has a file already."""
    suffix = split_name(path)[1]
    if suffix not in suffixes and not (suffix == "" and path.suffix):  # NAME.zip is packed text.
        raise origin.error(
            f"{path.name!r} is in no format that is read. Move it out, or save it as one of "
            f"{', '.join(suffixes)}."
        )
    if name in found:
        raise origin.error(
            f"both {found[name].name!r} and {path.name!r} would be read as {name!r}. Keep one."
        )
    found[name] = path
