"""Every public name, argument, flag and import path of the releases still works.

``released.json`` merges what this file prints when it is run as a script with each release on the path.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import pytest

import smile_pyro
from smile_pyro.cli.arguments import build_parser

PINNED = Path(__file__).with_name("released.json")
RELEASED = json.loads(PINNED.read_text()) if __name__ != "__main__" else {"names": {}, "flags": {}}


def arguments(function):
    """Each argument as it is written in a signature, with ``*`` before those that are keywords only."""
    parameters = inspect.signature(function).parameters.values()
    return [
        ("*" if each.kind is each.KEYWORD_ONLY else "")
        + each.name
        + ("" if each.default is each.empty else "=")
        for each in parameters
        if each.name != "self" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def members(value):
    """By public attribute, with "" for the value itself: its arguments, or None if it is no function."""
    is_own = callable(value) and getattr(value, "__module__", "").startswith("smile_pyro")
    if not is_own or (inspect.isclass(value) and issubclass(value, Exception)):
        return {"": None}
    found = {"": arguments(value)}
    if dataclasses.is_dataclass(value):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(value))
    for name in dir(value) if inspect.isclass(value) else ():
        if any(name in vars(base) and base.__module__.startswith("smile_pyro") for base in value.__mro__):
            member = getattr(value, name)
            found[name] = (
                arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
            )
    return {name: each for name, each in found.items() if not name.startswith("_")}


def flags():
    """By subcommand: each flag or positional argument, and whether it is required."""
    commands = next(action.choices for action in build_parser()._actions if action.dest == "command")
    return {
        name: {flag: each.required for each in parser._actions for flag in each.option_strings or [each.dest]}
        for name, parser in commands.items()
    }


def breaches(old, new):
    """How a call that suited the arguments `old` could fail with `new`."""
    plain = {each.strip("*="): each for each in new}
    found = [f"lost {each}" for each in old if each.strip("*=") not in plain]
    needed = {each.strip("*") for each in old if not each.endswith("=")}
    found += [
        f"needs {name}" for name, each in plain.items() if not each.endswith("=") and name not in needed
    ]
    before, now = ([each.strip("=") for each in listed if each[0] != "*"] for listed in (old, new))
    return found + ["reordered"] * (before != now[: len(before)])


def test_breaches_are_found():
    assert not breaches(["a", "b=", "*c="], ["a=", "b=", "c=", "*d="])
    assert breaches(["a", "*c="], ["a", "*d"]) == ["lost *c=", "needs d"]
    assert breaches(["a", "b="], ["a", "*b="]) == breaches(["a=", "b="], ["b=", "a="]) == ["reordered"]


@pytest.mark.parametrize("module", RELEASED["names"])
def test_released_names_take_their_released_arguments(module):
    found, loaded = {}, importlib.import_module(module)
    for path, old in RELEASED["names"][module].items():
        name, _, member = path.partition(".")
        now = members(getattr(loaded, name)) if hasattr(loaded, name) else {}
        found[path] = (
            ["lost"] if member not in now else [] if old is None else breaches(old.split(), now[member])
        )
    assert {path: each for path, each in found.items() if each} == {}


def test_released_flags_remain_and_no_new_one_is_required():
    for command, old in RELEASED["flags"].items():
        new = flags()[command]
        assert old.keys() <= new.keys()
        assert {flag for flag in new if new[flag]} <= {flag for flag in old if old[flag]}


def test_moved_modules_are_imported_from_their_old_packages():
    from smile_pyro import selection, tasks
    from smile_pyro.results import plots

    assert plots is smile_pyro.plots and selection.search is smile_pyro.search and tasks.run_tasks


if __name__ == "__main__":
    listed = [each.name for each in pkgutil.walk_packages(smile_pyro.__path__, "smile_pyro.")]
    modules = [importlib.import_module(name) for name in ["smile_pyro", *listed] if "__main__" not in name]
    names = {
        module.__name__: {
            f"{name}.{member}".rstrip("."): taken if taken is None else " ".join(taken)
            for name in module.__all__
            for member, taken in members(getattr(module, name)).items()
        }
        for module in modules
        if getattr(module, "__all__", None)
    }
    print(json.dumps({"names": names, "flags": flags()}, indent=1))
