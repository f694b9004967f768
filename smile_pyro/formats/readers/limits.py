"""The largest input that the readers take. A size is checked before anything is allocated for it."""

from smile_pyro.formats.origin import Origin

MAX_CODES = 20_000_000
MAX_NAMES = 5_000_000  # of a vocabulary
MAX_WIDTH = 65_536
MAX_ROWS = 500_000_000
MAX_LINE = 2**22  # characters
MAX_CELL = 2**17  # characters; the csv module's own limit
MAX_BLANK_RUN = 2**20  # blank lines in a row; as many as a worksheet has
MAX_UNPACKED = 2**36  # bytes
MAX_RATIO = 200  # unpacked bytes per packed byte ...
RATIO_ALLOWANCE = 2**23  # ... beyond this many


def check_shape(rows: int, width: int, origin: Origin) -> None:
    """Refuse a table of embeddings with too many codes or columns."""
    if rows > MAX_CODES:
        raise origin.error(f"{rows:,} codes are above the limit of {MAX_CODES:,}. Keep those that you need.")
    if width > MAX_WIDTH:
        raise origin.error(
            f"a width of {width:,} is above the limit of {MAX_WIDTH:,}. Check that each row is one code."
        )


def check_rows(rows: int, origin: Origin) -> None:
    """Refuse any other table with too many rows."""
    if rows > MAX_ROWS:
        raise origin.error(f"its rows are above the limit of {MAX_ROWS:,}. Keep those that you need.")


def check_names(names: int, origin: Origin) -> None:
    """Refuse a vocabulary with more names than can be searched."""
    if names > MAX_NAMES:
        raise origin.error(
            f"its names are above the limit of {MAX_NAMES:,}. Keep only the vocabularies, domains or classes "
            "that the codes can map to."
        )


def check_unpacked(unpacked: int, packed: int, origin: Origin) -> None:
    """Refuse content that is too large, or too large for the file that it came from."""
    if unpacked > MAX_UNPACKED:
        raise origin.error(
            f"its unpacked size is above the limit of {MAX_UNPACKED // 2**30} GiB. Use .npy with mmap=True."
        )
    if unpacked > RATIO_ALLOWANCE + MAX_RATIO * packed:
        raise origin.error(
            f"its unpacked size is above the limit of {MAX_RATIO} times its packed size. If the file is "
            "sound, save it as uncompressed text."
        )
