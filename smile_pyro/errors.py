"""The errors and warnings that the package raises on purpose."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Something is wrong with what the user gave. The message names the place, the cause and the fix."""


class InputWarning(UserWarning):
    """The input was usable, but part of it was set aside or looks suspicious."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it met its convergence test."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module!r}, which the {extra!r} extra installs: "
            f'run  pip install ".[{extra}]"  in a clone of smile_pyro.'
        ) from error
