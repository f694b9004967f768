"""Open a file: unpack it within the limits, and decode it into lines."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from smile_pyro.errors import InputError
from smile_pyro.formats.origin import Origin, examples, quote
from smile_pyro.formats.readers import limits

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code. Save it as CSV or Parquet",
    rb"PK\x03\x04|PAR1\x15|\x93NUMPY": "a binary file named as a text file. Give it its own extension",
    rb"version https://git-lfs": "a Git LFS pointer. Run git lfs pull",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_HEAD_BYTES = 2**16
_TRIAL_BYTES = 2**19


def split_name(path: Path) -> tuple[str, str]:
    """Split a file's name into its stem and the lower-case suffix of its format, ignoring compression."""
    if path.suffix.lower() in _PACKED_SUFFIXES:
        path = Path(path.stem)
    return path.stem, path.suffix.lower()


@contextmanager
def reading(path: str | os.PathLike[str], origin: Origin) -> Iterator[Path]:
    """Yield the path of an existing file, and turn any failure to parse it into an `InputError`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a value of type {type(path).__name__}.")
    try:
        file = Path(path).expanduser()
        if not file.is_file():
            cause = "it is a folder or a device" if file.exists() else "there is no such file"
            raise origin.error(f"{cause}. Check the path.")
        if file.stat().st_size == 0:
            raise origin.error("the file is empty. Save it again.")
        yield file
    except InputError:
        raise
    except PermissionError as error:
        raise origin.error("permission denied. Check who may read it, and close it elsewhere.") from error
    except MemoryError as error:
        raise origin.error("it is damaged or too large for this machine's memory.") from error
    except Exception as error:  # Parsers of zip, XML, Parquet and NumPy headers raise nearly every type.
        raise origin.error(
            f"it is damaged, cut short or not what its name says ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again."
        ) from error


def check_archive(archive: zipfile.ZipFile, path: Path, origin: Origin) -> None:
    """Refuse a zip archive that unpacks to too much. No member is ever read past its declared size."""
    limits.check_unpacked(sum(member.file_size for member in archive.infolist()), path.stat().st_size, origin)


class _Counted(io.RawIOBase):
    """An unpacking stream that stops at the limits, whatever the file says of its size."""

    def __init__(self, stream: IO[bytes], packed: IO[bytes], origin: Origin) -> None:
        self._stream, self._packed, self._origin, self._total = stream, packed, origin, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(min(len(buffer), 2**20))
        self._total += len(data)
        limits.check_unpacked(self._total, self._packed.tell(), self._origin)
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def unpack(path: Path, origin: Origin) -> Iterator["io.BufferedReader[Any]"]:
    """Open a file for reading bytes, through the compression that its first bytes show."""
    with ExitStack() as stack:
        file = stack.enter_context(io.BufferedReader(io.FileIO(path), _HEAD_BYTES))
        head = file.peek()
        opener = next((opener for magic, opener in _PACKERS.items() if re.match(magic, head)), None)
        if opener:
            # Unpacking is far faster than parsing, so a trial finds most files that swell too much at once.
            with opener(file) as trial:
                counted = _Counted(trial, file, origin)
                while file.tell() < _TRIAL_BYTES and counted.read(_HEAD_BYTES):
                    pass
            file.seek(0)
            stream = opener(file)
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            archive = stack.enter_context(zipfile.ZipFile(file))
            check_archive(archive, path, origin)
            stream = archive.open(_only_member(archive, origin))
        else:
            yield file
            return
        yield io.BufferedReader(_Counted(stack.enter_context(stream), file, origin), _HEAD_BYTES)


def _only_member(archive: zipfile.ZipFile, origin: Origin) -> str:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
    ]
    if len(names) != 1:
        raise origin.error(
            f"the archive holds {len(names)} files ({examples(names)}). Pack one file alone or, if this is a "
            "workbook or a NumPy archive, name it .xlsx or .npz."
        )
    return names[0]


def decode_lines(
    stream: io.BufferedReader, origin: Origin, encoding: str | None
) -> Iterator[tuple[int, str]]:
    """Yield each line with its number and its line end.

    With no `encoding`, text is UTF-16 or UTF-32 if its first bytes say so, else UTF-8, else Windows-1252.
    """
    head = stream.peek()
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, head):
            raise origin.error(f"it is {what}.")
    encoding = encoding or _wide_encoding(head)
    # Looking for every kind of line end is several times slower, so it is done only where it may be needed.
    newline = "" if encoding or re.search(rb"\r[^\n]", head) else "\n"
    try:
        text = io.TextIOWrapper(
            stream, encoding or "utf-8", "strict" if encoding else "surrogateescape", newline
        )
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is unknown. Give a name such as 'cp1250'.") from error
    first: dict[bool, int] = {}  # the first line beyond ASCII that is UTF-8 (True), and that is not
    number = blank = 0
    try:
        while line := text.readline(limits.MAX_LINE + 1):
            number += 1
            if len(line) > limits.MAX_LINE:
                raise origin.error(
                    f"the line is longer than the limit of {limits.MAX_LINE:,} characters. "
                    "Give one row per line.",
                    line=number,
                )
            if "\0" in line:
                raise origin.error(
                    "it holds a zero byte, so it is damaged or not text. Save it again.", line=number
                )
            if not line.isascii():
                line = line.lstrip("\ufeff") if number == 1 else line
                line = line if encoding else _recode(line, number, first, origin)
            blank = blank + 1 if line.isspace() else 0
            if blank > limits.MAX_BLANK_RUN:
                raise origin.error(
                    f"blank lines run past the limit of {blank - 1:,}. Remove them.", line=number
                )
            if line != "\x1a":  # the end mark of DOS programs
                yield number, line
    except UnicodeError as error:
        raise origin.error(f"it is not valid {encoding} text. Save it as UTF-8.") from error
    finally:
        if not stream.closed:
            text.detach()


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def _recode(line: str, number: int, first: dict[bool, int], origin: Origin) -> str:
    """Read a line that is not UTF-8 as Windows-1252, and say so, unless that is plainly wrong."""
    undecoded = _UNDECODED.search(line) is not None
    first.setdefault(not undecoded, number)
    if len(first) == 2:
        raise origin.error(
            f"line {first[True]} is UTF-8 but line {first[False]} is not. Save the whole file as UTF-8."
        )
    if not undecoded:
        return line
    mixed = not _UNDECODED.sub("", line).isascii()
    line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    fix = "as UTF-8, or pass encoding= to read_embeddings or read_table"
    # Western words have an accent here and there; other alphabets give whole words of them.
    if mixed or re.search(r"\ufffd|[^\x00-\x7f]{4}", line):
        raise origin.error(f"its encoding is neither UTF-8 nor Windows-1252. Save it {fix}.", line=number)
    if first[False] == number:
        word = next(word for word in re.split("[ \t,;\r\n]", line) if not word.isascii())
        origin.note(
            f"it is not UTF-8, so its encoding was taken as Windows-1252, which gives {quote(word)} in line "
            f"{number}. If that is wrong, save it {fix}."
        )
    return line
