"""A text model's vectors, kept on disk."""

import hashlib
import os
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from smile_pyro.errors import InputWarning

VARIABLE = "SMILE_PYRO_CACHE"
_PATIENCE = 60  # seconds to wait for another process's write


class VectorCache:
    """One SQLite file per model, from the hash of a text to its vector. The texts are not stored.

    Each `put` is a transaction, so a killed run keeps what it finished and processes can share the file. A
    cache that cannot be used gives one warning, and then holds nothing.
    """

    def __init__(self, model: str) -> None:
        folder = Path(os.environ.get(VARIABLE) or user_cache_path("smile_pyro", appauthor=False))
        self.path = folder.expanduser() / f"vectors-{_key(model).hex()}.sqlite"
        self.usable = True

    def get(self, texts: Sequence[str]) -> dict[str, np.ndarray]:
        """The vectors of those texts that have one."""
        found = {}
        for start in range(0, len(texts), 500):  # A short read keeps no writer waiting.
            keys = {_key(text): text for text in texts[start : start + 500]}
            query = f"SELECT key, vector FROM vectors WHERE key IN ({','.join('?' * len(keys))})"
            for key, vector in self._run(query, [list(keys)]):
                found[keys[key]] = np.frombuffer(vector, "<f4")
        return found

    def put(self, texts: Sequence[str], vectors: np.ndarray) -> None:
        """Keep a row of `vectors` for each text."""
        rows = [(_key(text), row.astype("<f4").tobytes()) for text, row in zip(texts, vectors, strict=True)]
        self._run("INSERT OR REPLACE INTO vectors VALUES (?, ?)", rows)

    def clear(self) -> None:
        """Forget every vector of this model."""
        self._run("DELETE FROM vectors", [()])

    def _run(self, statement: str, arguments: Sequence[Sequence[bytes]]) -> list[tuple[bytes, bytes]]:
        if not self.usable:
            return []
        try:
            with self._transaction() as database:
                return [row for each in arguments for row in database.execute(statement, each)]
        except (OSError, sqlite3.Error) as error:
            self.usable = False
            warnings.warn(
                f"Vectors are not cached, as {self.path} cannot be used ({error}). Delete it if it is "
                f"damaged, or name another folder in the environment variable {VARIABLE}.",
                InputWarning,
                stacklevel=2,
            )
            return []

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with closing(sqlite3.connect(self.path, timeout=_PATIENCE)) as database, database:
            database.execute("CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, vector BLOB)")
            yield database


def _key(text: str) -> bytes:
    return hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=16).digest()
