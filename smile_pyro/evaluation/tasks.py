"""Run independent tasks through joblib, keeping each result on disk so that an interrupted run resumes."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from numbers import Integral
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, check_writable

__all__ = ["run_tasks"]


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[Mapping[str, Any]],
    *,
    folder: str | os.PathLike[str] | None = None,
    num_jobs: int | None = None,
    progress: bool = True,
) -> list[Any]:
    """Return ``[function(**task) for task in tasks]``, computing only what `folder` does not hold yet.

    Parameters
    ----------
    function
        Returns what JSON can hold: numbers, text, lists and dicts. NumPy values become plain ones. Bind large
        inputs that all tasks share with ``functools.partial``.
    tasks
        The keyword arguments of each call. Equal tasks run once.
    folder
        Gets one file for each finished task, named by a hash of the function's own code and of the content of
        its inputs. Code that the function calls and files that it opens are not part of that hash. Only the
        calling process writes, so workers need no shared disk.
    num_jobs
        joblib's ``n_jobs``. By default that of the enclosing ``joblib.parallel_config``, which also chooses
        the back end, or else 1.
    progress
        Show a progress bar once the run has taken two seconds.
    """
    tasks = list(tasks)
    if not callable(function) or not all(isinstance(task, Mapping) for task in tasks):
        raise InputError("run_tasks takes a function, and then one dict of keyword arguments for each call.")
    if num_jobs is not None and (not isinstance(num_jobs, Integral) or num_jobs == 0):
        raise InputError(f"num_jobs must be a number of workers, or -1 for one per core; it is {num_jobs!r}.")
    if folder is not None and not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path; it is {folder!r}.")

    shared = "" if folder is None else _fingerprint(function)
    keys = [_fingerprint([shared, dict(sorted(task.items()))]) for task in tasks]
    paths = {} if folder is None else {key: Path(folder).expanduser() / f"{key}.json" for key in keys}
    results = {key: _read(path) for key, path in paths.items() if path.exists()}
    waiting = {key: task for key, task in zip(keys, tasks, strict=True) if key not in results}
    if paths and waiting:
        check_writable(paths[next(iter(waiting))], overwrite=True)

    total = len(results) + len(waiting)
    with tqdm(total=total, initial=len(results), unit=" tasks", disable=not progress, delay=2) as bar:
        for key, text in _as_finished(function, waiting, num_jobs):
            if paths:
                with atomic_write(paths[key], overwrite=True) as temporary:
                    temporary.write_text(text, encoding="utf-8")
            results[key] = json.loads(text)
            bar.update()
    return [results[key] for key in keys]


def _as_finished(
    function: Callable[..., Any], tasks: dict[str, Mapping[str, Any]], num_jobs: int | None
) -> Iterator[tuple[str, str]]:
    calls = [joblib.delayed(_call)(function, key, task) for key, task in tasks.items()]
    if not calls:
        return
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        yield from joblib.Parallel(num_jobs, return_as="generator_unordered", batch_size=1)(calls)
        return
    # The multiprocessing and Ray back ends return nothing before all is done, so they get one wave at a time.
    with joblib.Parallel(num_jobs) as parallel:
        size = joblib.effective_n_jobs(num_jobs)
        for start in range(0, len(calls), size):
            yield from parallel(calls[start : start + size])


def _call(function: Callable[..., Any], key: str, task: Mapping[str, Any]) -> tuple[str, str]:
    result = function(**task)
    try:
        return key, json.dumps(result, default=_plain)
    except TypeError as error:
        raise InputError(f"A task must return numbers, text, lists or dicts of them: {error}.") from error


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"this one returned a {type(value).__name__}")


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the result {path} ({error}). Delete it to run that task.") from error


def _fingerprint(value: Any) -> str:
    """A hash of content. A pickle's would differ between equal tables, and would miss an edited function."""
    try:
        return hashlib.sha256(json.dumps(_content(value)).encode()).hexdigest()[:32]
    except (RecursionError, TypeError) as error:
        raise InputError(
            f"An input of a task has no content to tell it by ({error}). Pass plain values, tables or models."
        ) from error


def _content(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return [type(value).__qualname__, *map(_content, _parts(value))]


def _parts(value: Any) -> Iterable[Any]:
    """What makes a value the one it is."""
    match value:
        case list() | tuple() | range():
            return value
        case Mapping():
            return value.items()
        case set() | frozenset():
            return sorted(map(_fingerprint, value))
        case pd.DataFrame():
            return value.index, value.columns, [column.to_numpy() for _, column in value.items()]
        case pd.Series():
            return value.index, value.to_numpy()
        case partial():
            return value.func, value.args, value.keywords
        case MethodType():
            return value.__func__, value.__self__
        case FunctionType():
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__qualname__, value.__code__, value.__defaults__, value.__kwdefaults__, closure
        case CodeType():
            return value.co_code, value.co_consts, value.co_names
        case type() | ModuleType() | BuiltinFunctionType() | np.ufunc() | np.dtype():
            return [repr(value)]
        case bytes():
            return [value.hex()]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.hasobject:
            return array.tolist()
        return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    reduced = value.__reduce_ex__(4)  # How pickle would rebuild it, with any items as iterators at the end.
    if isinstance(reduced, str):
        return [reduced]
    call = type(value).__call__
    return reduced[:3], [list(items or ()) for items in reduced[3:5]], isinstance(call, FunctionType) and call
