"""The binary format of word2vec."""

import io
import re
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from smile_pyro.formats.origin import Origin, count, quote
from smile_pyro.formats.readers import limits
from smile_pyro.formats.readers.numbers import is_number
from smile_pyro.formats.readers.text import WORD2VEC_HEADER
from smile_pyro.formats.vectors import clean_vectors

_FIX = "This format cannot store such a code: save the embeddings as CSV or Parquet."
_CAUSE = f"The header is wrong, or a code holds a space. {_FIX}"


def is_binary(head: bytes, suffix: str) -> bool:
    """Tell from its first bytes whether a file is binary word2vec. The text form has the same header."""
    if not (header := re.match(WORD2VEC_HEADER.encode(), head)):
        return False
    body = head[header.end() :]
    words = body.split(b"\n", 1)[0].decode("latin-1").split(" ")
    if sum(map(is_number, words[1:])) >= min(int(header[2]), 100):
        return False
    return suffix == ".bin" or re.search(rb"[\x00-\x08\x0e-\x19]", body) is not None


def _is_shifted(vector: bytes) -> bool:
    """Tell whether a vector starts with the rest of its code, which no line end is there to reveal.

    Text that fills whole floats is seen as such. Other text shifts the floats after it, which scrambles their
    exponents.
    """
    if not re.match(rb"[^\x00-\x20]{1,100} ", vector):
        return False
    with np.errstate(invalid="ignore"):
        scrambled = bool((np.abs(np.frombuffer(vector, "<f4")) > 1e12).any())
    return scrambled or re.match(rb"(\w{4})*\w{3} ", vector) is not None


def read_binary(stream: io.BufferedReader, origin: Origin) -> pd.DataFrame:
    """Read the codes and their float32 vectors. Memory grows with what is there, not with the header."""
    size, width = map(int, stream.readline().split())
    limits.check_shape(size, width, origin)
    codes, values = [], bytearray()
    for row in range(size):
        code = b"".join(islice(iter(partial(stream.read, 1), b" "), limits.MAX_CELL)).removeprefix(b"\n")
        if len(vector := stream.read(4 * width)) < 4 * width:
            raise origin.error(
                f"the header promises {count(size, 'code')} of width {width:,}, but only {row:,} can be "
                "read. Copy the file again."
            )
        codes.append(code.decode("utf-8", "replace"))
        if re.search(rb"[\x00-\x1f]", code) or codes[-1].encode() != code:
            raise origin.error(f"the code {quote(code)} is not UTF-8 text. {_CAUSE}", row=row)
        if _is_shifted(vector) and not stream.peek().startswith(b"\n"):
            raise origin.error(
                f"the code that starts with {quote(codes[-1])} seems to hold a space. {_FIX}", row=row
            )
        values += vector
    if stream.read(limits.MAX_CELL).strip():
        raise origin.error(f"more follows the {count(size, 'code')} that the header promises. {_CAUSE}")
    return clean_vectors(codes, np.frombuffer(values, "<f4").reshape(size, width), origin)
