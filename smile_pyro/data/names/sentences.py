"""Run a sentence-transformers model, on those texts whose vectors are not cached."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.preprocessing import normalize
from tqdm.auto import tqdm

from smile_pyro.data.names.cache import VectorCache
from smile_pyro.errors import InputError, InputWarning, import_extra
from smile_pyro.formats.origin import count, examples

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_BATCH = 512  # texts between two writes to the cache
_PROBE = "Glucose [Mass/volume] in Serum or Plasma"
_SNAPSHOT = re.compile(r"models--([^/]+)/snapshots/([^/]+)$")  # a folder in the hub client's cache
_SPECIAL_TOKENS = 4  # at most, besides a token for each byte of a text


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
    match = _SNAPSHOT.search(Path(model).as_posix())
    return match[1].replace("--", "/") if match else model


def downloaded_revision(model: str) -> str | None:
    """The commit at which a model of the hub was last downloaded; None if it was not. Needs no network."""
    match = _SNAPSHOT.search(folder.as_posix()) if (folder := _folder(model, None)) else None
    return match[2] if match else None


def encode(
    texts: Sequence[str],
    model: str,
    device: str | None,
    progress: bool,
    revision: str | None = None,
    *,
    verify: bool = False,
) -> np.ndarray:
    """Give unit rows in float32, texts x width.

    The model is loaded only if some text is not cached, or to `verify` that it still gives the cached
    vectors. With no `revision`, a model of the hub is taken as it was downloaded.
    """
    revision = None if os.path.isabs(model) else revision or downloaded_revision(model)
    identity = _identity(model, revision)
    cache, distinct = VectorCache(identity), list(dict.fromkeys([_PROBE, *texts]))
    found = cache.get(distinct)
    if verify or len(found) < len(distinct):
        with nullcontext() if progress else _no_loading_bars():
            loaded, run = _load(model, revision, device, identity)
        if revision is None and not os.path.isabs(model) and downloaded_revision(model):  # a first download
            return encode(texts, model, device, progress)
        probe = _unit(run([_PROBE]))
        if _PROBE in found and not same_vector(found[_PROBE], probe[0]):  # The model has changed.
            cache.clear()
            found = {}
        cache.put([_PROBE], probe)
        found[_PROBE] = probe[0]
        missing = sorted((text for text in distinct if text not in found), key=len)  # Like lengths pad less.
        _warn_of_cut_texts(missing, loaded)
        with tqdm(total=len(missing), desc="Encoding", unit=" names", delay=1, disable=not progress) as bar:
            for start in range(0, len(missing), _BATCH):
                batch = missing[start : start + _BATCH]
                vectors = _unit(run(batch))
                cache.put(batch, vectors)
                found.update(zip(batch, vectors, strict=True))
                bar.update(len(batch))
    _warn_of_mean_pooling(model, revision)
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


def _folder(model: str, revision: str | None) -> Path | None:
    """Where a model's files lie on this machine; None if it has not been downloaded."""
    if os.path.isabs(model):
        return Path(model)
    from huggingface_hub import try_to_load_from_cache

    for name in (model, f"sentence-transformers/{model}"):  # The library completes a bare name so.
        with suppress(ValueError):  # The text is no name that the hub allows.
            config, modules = (
                try_to_load_from_cache(name, file, revision=revision)
                for file in ("config.json", "modules.json")
            )
            if isinstance(config, str) and modules is not None:  # The modules are there, or known to be none.
                return Path(config).parent
    return None


def _identity(model: str, revision: str | None) -> str:
    """What tells models apart in the cache: a name and revision, or a folder's files' sizes and times."""
    if not os.path.isabs(model):
        return f"{model}@{revision}" if revision else model
    files = sorted(path for path in Path(model).rglob("*") if path.is_file())
    return repr([model, *((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files)])


@lru_cache(maxsize=1)
def _load(
    model: str, revision: str | None, device: str | None, identity: str
) -> tuple[Any, Callable[[list[str]], np.ndarray]]:
    """Load a model, and give it with the function that runs it with its prompt.

    One that is on disk is loaded from its folder, as the hub's client goes online even for local files.
    `identity` keeps a folder that has changed from being reused.
    """
    library = import_extra("sentence_transformers", "text")
    import torch

    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"The device {device!r} cannot be used. Give another, such as 'cpu'.") from error
    options, loaded = {} if device is None else {"device": device}, None
    try:
        with torch.random.fork_rng(devices=[]):
            if revision and (folder := _folder(model, revision)):
                with suppress(Exception):  # Its download may have been cut short.
                    loaded = library.SentenceTransformer(str(folder), **options)
            if loaded is None:
                options |= {"revision": revision} if revision else {}
                loaded = library.SentenceTransformer(model, **options)
    except Exception as error:  # The hub's client, the network and each file format have errors of their own.
        raise InputError(
            f"Cannot load the model {model!r}{f' at the revision {revision}' if revision else ''}. Check its "
            "name and the network. Without a download there are two ways: give a folder that holds the model "
            "(text_model=FOLDER, or --text-model FOLDER), or use character n-grams alone (text_model=None, "
            f"or --text-model none). ({type(error).__name__}: {str(error).strip().partition(chr(10))[0]})"
        ) from error
    prompt = None if getattr(loaded, "default_prompt_name", None) else _prompt(model, loaded)
    return loaded, partial(loaded.encode, prompt=prompt) if prompt else loaded.encode


def _warn_of_mean_pooling(model: str, revision: str | None) -> None:
    folder = _folder(model, revision)
    if folder and (folder / "config.json").is_file() and not (folder / "modules.json").is_file():
        message = (
            f"The text model {model!r} is a plain transformer, so its tokens' vectors are averaged (mean "
            "pooling). If it was trained with another pooling, as SapBERT was with its first token, save it "
            "as a sentence-transformers model with that pooling."
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _warn_of_cut_texts(texts: list[str], loaded: Any) -> None:
    """Name the texts that have more tokens than the model reads."""
    limit = getattr(loaded, "max_seq_length", None)
    if not isinstance(limit, int) or not callable(getattr(loaded, "tokenizer", None)):
        return
    long = [text for text in texts if len(text.encode(errors="replace")) + _SPECIAL_TOKENS > limit]
    if cut := [text for text in long if len(loaded.tokenizer(text, verbose=False)["input_ids"]) > limit]:
        message = (
            f"The text model reads only the first {limit} tokens of a name, which cuts "
            f"{count(len(cut), 'name')} ({examples(cut)}). Put what matters first, or shorten them."
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _prompt(model: str, loaded: object) -> str | None:
    """The prompt for comparing like with like. e5 models state theirs only in their model cards."""
    prompts = {name.lower(): text for name, text in getattr(loaded, "prompts", {}).items()}
    if prompt := prompts.get("sts") or prompts.get("query"):
        return prompt
    card = Path(model, "README.md")
    named = re.search(r"(^|[-_])e5([-_]|$)", Path(portable_name(model)).name, re.IGNORECASE)
    stated = os.path.isabs(model) and card.is_file() and b'start with "query: "' in card.read_bytes()
    return "query: " if named or stated else None
