"""Fit on several processes or machines, each of which holds a share of the source rows and of the pairs.

Every process keeps all the parameters and runs the ordinary `fit` in lock step. Wherever that sums over rows
or pairs, `distributions.shards` carries the sum across the processes. See ``docs/scale.md``.
"""

import copy
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist

from smile_pyro import fitting
from smile_pyro.data.checks.tables import Verbatim
from smile_pyro.data.dataset import Dataset, Table
from smile_pyro.data.share import Share
from smile_pyro.distributions import shards
from smile_pyro.errors import InputError
from smile_pyro.formats.archive import read_archive, write_archive
from smile_pyro.formats.origin import examples
from smile_pyro.models import SmileModel
from smile_pyro.models.source_table import prepare_source
from smile_pyro.results.result import Result

__all__ = ["connect", "fit", "share", "split"]

_PAIRS = ("similar", "related")
_REPLICATED = ("features", "anchors", "prior", "candidates", "unmatched", "decisions", "audits")


@contextmanager
def connect(timeout: float = 1800) -> Iterator[int]:
    """Join the other processes that ``torchrun`` started, over gloo, and yield this one's number.

    Parameters
    ----------
    timeout : float
        Seconds to wait for a process that is silent. One that dies is noticed at once.
    """
    if missing := sorted({"MASTER_ADDR", "MASTER_PORT", "RANK", "WORLD_SIZE"} - set(os.environ)):
        raise InputError(
            f"The environment lacks {', '.join(missing)}. Start this script with torchrun, such as: "
            "torchrun --nproc-per-node 2 script.py"
        )
    dist.init_process_group("gloo", timeout=timedelta(seconds=timeout))
    try:
        yield dist.get_rank()
    finally:
        dist.destroy_process_group()


def share(sources: Mapping[str, Table], **tables: Any) -> Dataset:
    """Build this process's share from data that are already divided. Every process calls this.

    Parameters
    ----------
    sources
        This process's rows of every source. All the rows of a code lie on one process.
    **tables
        As for `Dataset`. ``similar`` and ``related`` are this process's pairs, which may name any code and
        are on no other process. The other tables are whole, and the same on every process.
    """
    with _together():
        own = Dataset(sources)
        if shards.size() == 1:
            return own.replace(**tables)
        _require_same({"the sources' names, order or widths": _widths(own)})
        held = _join(shards.gather(own.codes))
        if held.has_duplicates:
            raise InputError(
                f"sources: several processes hold rows of {examples(held[held.duplicated()].unique())}. Put "
                "all the rows of a code on one process, or give the whole dataset to split."
            )
        vocabularies = {name: _join(shards.gather(table.index)) for name, table in own.sources.items()}
    data = Share(own.sources, vocabularies, **tables)
    data.notes[:0] = own.notes
    return data


def split(data: Dataset) -> Dataset:
    """Take this process's share of a whole dataset: codes and pairs are dealt out in turn.

    With ``read_study(folder, mmap=True)``, only the rows of the share are copied into memory.
    """
    if not isinstance(data, Dataset) or isinstance(data, Share):
        raise InputError(f"split takes a whole Dataset, not a {type(data).__name__}.")
    with _together():
        if shards.size() == 1:
            return data
        turn = shards.turn()
    # Dealing the codes source by source gives every process its part of even a small source.
    order = _join([table.index for table in sorted(data.sources.values(), key=len)]).unique()
    own = order[turn]
    sources = {name: table[own.get_indexer(table.index) >= 0] for name, table in data.sources.items()}
    tables = {name: getattr(data, name) for name in _REPLICATED}
    tables |= {name: getattr(data, name).iloc[turn] for name in _PAIRS}
    vocabularies = {name: table.index for name, table in data.sources.items()}
    tables = {name: Verbatim(table) for name, table in tables.items() if len(table)}
    part = Share(sources, vocabularies, vocabulary=data.vocabulary, encoder=data.encoder, **tables)
    part.notes = list(data.notes)
    return part


def fit(data: Dataset, model: SmileModel | None = None, **options: Any) -> Result:
    """Run `smile_pyro.fit` on all the shares together. Every process calls this, and gets the same result.

    Parameters
    ----------
    data : Dataset
        From `share` or `split`. A whole dataset is split first.
    model : SmileModel, optional
    **options
        Those of `smile_pyro.fit`. `guide` is not one of your own. With `checkpoint`, each process keeps a
        file of its own: that path, then a dot and its number.

    Returns
    -------
    Result
        Of every code. Its ``data`` and ``model`` hold this process's pairs alone, and its source rows
        alone unless ``Related(direct=True)`` needs them all. Using it needs no other process.

    Raises
    ------
    ConnectionError
        If another process dies, fails or stays silent.
    """
    with _together():
        if shards.size() == 1:
            return fitting.fit(data, model, **options)
        data = data if isinstance(data, Share) else split(data)
        _check_request(data, model, options)
        if dist.get_rank():
            options["progress"] = False
        if isinstance(path := options.get("checkpoint"), str | os.PathLike):
            options["checkpoint"] = Path(f"{os.fspath(path)}.{dist.get_rank()}").expanduser()
            _align_checkpoints(options["checkpoint"])
        result = fitting.fit(data, model, **options)
        # Reading the losses works them out now, while the other processes are there.
        _require_same({"the results": (result.losses, _digest(result.embeddings))})
        scored = "related_direct" in result.parameters
        sources = {name: pd.concat(shards.gather(each)) for name, each in data.sources.items() if scored}
    return _with_sources(result, sources) if sources else result


def _with_sources(result: Result, sources: dict[str, pd.DataFrame]) -> Result:
    """Give a result every process's source rows, as ``Related(direct=True)`` scores pairs by them."""
    estimate, dataset = result._estimate, copy.copy(result.data)
    dataset.sources, own, normalize = sources, estimate.data, result.specification.normalize
    prepared = {
        name: prepare_source(table, dataset.codes, own.tensor(0.0), normalize, own.sources[name].mean)
        for name, table in sources.items()
    }
    return Result(
        estimate.with_data(dataset=dataset, sources=prepared), result._options, summary=result._summary
    )


def _together() -> Any:
    if not dist.is_initialized():
        raise InputError("No processes are connected. Call this inside  with distributed.connect():")
    return shards.together()


def _join(parts: list[pd.Index]) -> pd.Index:
    return parts[0].append(parts[1:])


def _widths(data: Dataset) -> list[tuple[str, int]]:
    return [(name, table.shape[1]) for name, table in data.sources.items()]


def _digest(table: pd.DataFrame | pd.Series) -> int:
    hashes = pd.util.hash_pandas_object(table).to_numpy()
    return int(hashes @ np.arange(1, len(hashes) + 1, dtype=np.uint64))


def _require_same(facts: dict[str, Any]) -> None:
    first, *others = shards.gather(facts)
    for process, other in enumerate(others, 1):
        for name in first:
            if other[name] != first[name]:
                raise InputError(
                    f"Processes 0 and {process} differ in {name}. They run in lock step, so everything but "
                    "the source rows and the pairs must be the same, the machines included."
                )


def _check_request(data: Dataset, model: SmileModel | None, options: dict[str, Any]) -> None:
    """Refuse, on every process alike, whatever would take them out of step."""
    if callable(options.get("guide")):
        raise InputError(
            'A fit on several processes takes guide="map", "meanfield" or "mcmc", not a Pyro guide.'
        )
    free = ("progress", "device", "checkpoint", "start")
    _require_same(
        {
            "the model": model.describe() if isinstance(model, SmileModel) else repr(model),
            "the options": {name: repr(value) for name, value in options.items() if name not in free},
            "the start": _digest(options["start"].centers) if isinstance(options.get("start"), Result) else 0,
            "whether they keep a checkpoint": options.get("checkpoint") is None,
            "the version of torch": str(torch.__version__),
            "the number of threads": torch.get_num_threads(),
            "the kind of processor": torch.backends.cpu.get_cpu_capability(),
            "the sources' names, order or widths": _widths(data),
        }
        | {f"the table {name}": _digest(getattr(data, name)) for name in _REPLICATED}
    )
    tables = {f"source {name!r}": table for name, table in data.sources.items()}
    for name, table in (tables | {name: getattr(data, name) for name in _PAIRS}).items():
        sizes = shards.gather(len(table))
        if any(sizes) and not all(sizes):
            raise InputError(
                f"{name}: process {sizes.index(0)} has none of its {sum(sizes):,} rows. Give every process "
                "some, or start fewer processes."
            )
    for name in _PAIRS:
        pairs = getattr(data, name)
        _require_same({f"the columns of {name}": list(pairs)})
        if len(pairs) and all(shards.gather(pairs["label"].all())):
            raise InputError(
                f"{name}: every pair is positive, and no process knows enough pairs to draw negatives. Add "
                "some with the label 0, as from smile_pyro.data.supervision.random_negatives."
            )


def _align_checkpoints(path: Path) -> None:
    """A kill can leave the processes' files some rounds apart. Bring them all to the state of the first."""
    found = shards.gather(path.exists())
    if not any(found):
        return
    if not all(found):
        raise InputError(
            f"Process {found.index(False)} has no checkpoint {path.with_suffix(f'.{found.index(False)}')}, "
            "but others have theirs. Start as many processes as before on the same files, or give a new path."
        )
    with read_archive(path, "checkpoint") as content:
        own, fingerprint = content["estimate"], content["fingerprint"]
    rounds = shards.gather(-1 if own is None else len(own["history"]))
    if min(rounds) < 0 <= max(rounds):  # one has only the settings, so all start again
        path.unlink()
    elif len(set(rounds)) > 1:
        first = shards.gather(None if dist.get_rank() else own | {"pairs": None})[0]
        content = {"fingerprint": fingerprint, "estimate": (first or {}) | {"pairs": own["pairs"]}}
        write_archive(path, "checkpoint", content, overwrite=True)
