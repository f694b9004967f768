"""Open a file: unpack it within the limits, and decode it into lines."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, TypeAlias

from smile_pyro.errors import InputError
from smile_pyro.formats.origin import Origin, examples, quote
from smile_pyro.formats.readers import limits

Line: TypeAlias = tuple[int, str]  # its number, and its text with its line end

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code. Save it as CSV or Parquet",
    rb"PK\x03\x04|PAR1\x15|\x93NUMPY": "a binary file named as a text file. Give it its own extension",
    rb"version https://git-lfs": "a Git LFS pointer. Run git lfs pull",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_VISIBLE_FILE = r"(^|/)[^./][^/]*$"
_HEAD_BYTES = 2**16
_LEGACY: ContextVar[str | None] = ContextVar("legacy_encoding", default=None)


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


def open_zip(path: Path, origin: Origin) -> zipfile.ZipFile:
    """Open a zip archive, unless it unpacks to too much. No member is ever read past its declared size."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.filelist)
    limits.check_unpacked(size, path.stat().st_size, origin)
    return zipfile.ZipFile(path)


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
        file: Any = stack.enter_context(io.BufferedReader(io.FileIO(path), _HEAD_BYTES))
        head = file.peek()
        if opener := next((opener for magic, opener in _PACKERS.items() if re.match(magic, head)), None):
            file = io.BufferedReader(_Counted(stack.enter_context(opener(file)), file, origin), _HEAD_BYTES)
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            archive = stack.enter_context(open_zip(path, origin))
            names = [name for name in archive.namelist() if re.search(_VISIBLE_FILE, name)]
            if len(names) != 1:
                raise origin.error(
                    f"the archive holds {len(names)} files ({examples(names)}). Pack one file alone or, if "
                    "this is a workbook or a NumPy archive, name it .xlsx or .npz."
                )
            file = io.BufferedReader(stack.enter_context(archive.open(names[0])), _HEAD_BYTES)
        yield file


@contextmanager
def legacy_encoding(name: str | None) -> Iterator[None]:
    """Within the block, take text that is not Unicode to be in this encoding, and not in Windows-1252."""
    token = _LEGACY.set(name)
    try:
        yield
    finally:
        _LEGACY.reset(token)


def read_lines(path: Path, origin: Origin, encoding: str | None) -> Iterator[Line]:
    """Yield the lines of a file, packed or not, as `decode_lines` does."""
    with unpack(path, origin) as stream:
        yield from decode_lines(stream, origin, encoding)


def decode_lines(stream: io.BufferedReader, origin: Origin, encoding: str | None) -> Iterator[Line]:
    """Yield each line: by default as UTF-16 or UTF-32 if it starts so, else UTF-8, else Windows-1252."""
    head = stream.peek()
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, head):
            raise origin.error(f"it is {what}.")
    if not encoding and not (marked := json.detect_encoding(head)).startswith("utf-8"):
        encoding = marked
    if not encoding and _LEGACY.get() and _UNDECODED.search(_as_utf8(head)):
        encoding = _LEGACY.get()
    # Looking for every kind of line end is several times slower, so it is done only where it may be needed.
    newline = "" if encoding or re.search(rb"\r[^\n]", head) else "\n"
    try:
        text = io.TextIOWrapper(stream, encoding or "utf-8", None if encoding else "surrogateescape", newline)
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is unknown. Give a name such as 'cp1250'.") from error
    first: dict[bool, int] = {}  # the first line beyond ASCII that is UTF-8 (True), and that is not
    number = blank = 0
    try:
        while line := text.readline(limits.MAX_LINE + 1):
            number += 1
            blank = blank + 1 if line.isspace() else 0
            if len(line) > limits.MAX_LINE or blank > limits.MAX_BLANK_RUN or "\0" in line:
                raise origin.error(_fault(line), line=number)
            if not line.isascii():
                line = line.lstrip("\ufeff") if number == 1 else line
                line = line if encoding else _recode(line, number, first, origin)
            if line != "\x1a":  # the end mark of DOS programs
                yield number, line
    except UnicodeError as error:
        raise origin.error(f"it is not valid {encoding or _LEGACY.get()} text. Save it as UTF-8.") from error
    finally:
        if not stream.closed:
            text.detach()


def _as_utf8(head: bytes) -> str:
    """Decode the start of a file, which may end within a character."""
    return codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)


def _fault(line: str) -> str:
    if "\0" in line:
        return "it holds a zero byte, so it is damaged or not text. Save it again."
    if len(line) > limits.MAX_LINE:
        return f"the line is longer than the limit of {limits.MAX_LINE:,} characters. Give one row per line."
    return f"blank lines run past the limit of {limits.MAX_BLANK_RUN:,}. Remove them."


def _recode(line: str, number: int, first: dict[bool, int], origin: Origin) -> str:
    """Read a line that is not UTF-8 as Windows-1252, and say so, unless that is plainly wrong."""
    undecoded = _UNDECODED.search(line) is not None
    first.setdefault(not undecoded, number)
    if len(first) == 2:
        raise origin.error(f"line {first[True]} is UTF-8 but line {first[False]} is not. Save it as UTF-8.")
    if not undecoded:
        return line
    if encoding := _LEGACY.get():
        return line.encode("utf-8", "surrogateescape").decode(encoding)
    mixed = not _UNDECODED.sub("", line).isascii()
    line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    fix = "as UTF-8, or name its encoding: --encoding cp1251, or encoding= in read_table and read_embeddings"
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
