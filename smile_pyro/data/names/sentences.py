"""Run a sentence-transformers model, on those texts whose vectors are not cached."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from sklearn.preprocessing import normalize
from tqdm.auto import tqdm

from smile_pyro.data.names.cache import VectorCache
from smile_pyro.errors import InputError, import_extra

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_BATCH = 512  # texts between two writes to the cache
_PROBE = "Glucose [Mass/volume] in Serum or Plasma"


def model_name(model: object) -> str:
    """Check a model's name or folder. A folder becomes absolute, so that it is found from anywhere."""
    if not isinstance(model, str | os.PathLike) or not str(model).strip():
        raise InputError(
            f"The text model must be a name such as {DEFAULT_MODEL!r}, a folder or None; it is {model!r}."
        )
    folder = os.path.expanduser(model)
    return os.path.abspath(folder) if os.path.isdir(folder) else str(model)


def portable_name(model: str) -> str:
    """The hub's name for a folder in the hub client's own cache, and otherwise `model`."""
    match = re.search(r"models--([^/]+)/snapshots/[^/]+$", Path(model).as_posix())
    return match[1].replace("--", "/") if match else model


def encode(texts: Sequence[str], model: str, device: str | None, progress: bool) -> np.ndarray:
    """Give unit rows in float32, texts x width. The model is loaded only if some text is not cached."""
    identity = _identity(model)
    cache, distinct = VectorCache(identity), list(dict.fromkeys([_PROBE, *texts]))
    found = cache.get(distinct)
    if len(found) < len(distinct):
        with nullcontext() if progress else _no_loading_bars():
            run = _load(model, device, identity)
        probe = _unit(run([_PROBE]))
        if _PROBE in found and not same_vector(found[_PROBE], probe[0]):  # The hub's model has changed.
            cache.clear()
            found = {}
        cache.put([_PROBE], probe)
        found[_PROBE] = probe[0]
        missing = sorted((text for text in distinct if text not in found), key=len)  # Like lengths pad less.
        with tqdm(total=len(missing), desc="Encoding", unit=" names", delay=1, disable=not progress) as bar:
            for start in range(0, len(missing), _BATCH):
                batch = missing[start : start + _BATCH]
                vectors = _unit(run(batch))
                cache.put(batch, vectors)
                found.update(zip(batch, vectors, strict=True))
                bar.update(len(batch))
    return np.array([found[text] for text in texts], np.float32).reshape(len(texts), len(found[_PROBE]))


def same_vector(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two unit vectors differ by no more than devices and batches make them."""
    return first.shape == second.shape and float(first @ second) > 0.9999


@contextmanager
def _no_loading_bars() -> Iterator[None]:
    """Hide the bars of downloading and loading a model, and then put the library's setting back."""
    settings = import_extra("transformers.utils.logging", "text")
    shown = settings.is_progress_bar_enabled()
    settings.disable_progress_bar()
    try:
        yield
    finally:
        if shown:
            settings.enable_progress_bar()


def _unit(vectors: np.ndarray) -> np.ndarray:
    return normalize(np.asarray(vectors, np.float32))


def _identity(model: str) -> str:
    """What tells models apart in the cache: a hub name, or a folder with its files' sizes and times."""
    if not os.path.isabs(model):
        return model
    files = sorted(path for path in Path(model).rglob("*") if path.is_file())
    return repr([model, *((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files)])


@lru_cache(maxsize=1)
def _load(model: str, device: str | None, identity: str) -> Callable[[list[str]], np.ndarray]:
    """Load a model with its prompt. `identity` keeps a folder that has changed from being reused."""
    library = import_extra("sentence_transformers", "text")
    import torch

    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"The device {device!r} cannot be used. Give another, such as 'cpu'.") from error
    try:
        with torch.random.fork_rng(devices=[]):
            loaded = library.SentenceTransformer(model, **({} if device is None else {"device": device}))
    except Exception as error:  # The hub's client, the network and each file format have errors of their own.
        raise InputError(
            f"Cannot load the model {model!r}. Check its name and the network. Without a download there are "
            "two ways: give a folder that holds the model (text_model=FOLDER, or --text-model FOLDER), or "
            "use character n-grams alone (text_model=None, or --text-model none). "
            f"({type(error).__name__}: {str(error).strip().partition(chr(10))[0]})"
        ) from error
    prompt = None if getattr(loaded, "default_prompt_name", None) else _prompt(model, loaded)
    return partial(loaded.encode, prompt=prompt) if prompt else loaded.encode


def _prompt(model: str, loaded: object) -> str | None:
    """The prompt for comparing like with like. e5 models state theirs only in their model cards."""
    prompts = {name.lower(): text for name, text in getattr(loaded, "prompts", {}).items()}
    if prompt := prompts.get("sts") or prompts.get("query"):
        return prompt
    card = Path(model, "README.md")
    named = re.search(r"(^|[-_])e5([-_]|$)", Path(portable_name(model)).name, re.IGNORECASE)
    stated = os.path.isabs(model) and card.is_file() and b'start with "query: "' in card.read_bytes()
    return "query: " if named or stated else None
