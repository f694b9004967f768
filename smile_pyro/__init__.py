"""SMILE: one space on the sphere, and synonym clusters, for clinical codes from several sources.

Names are imported on first use, so that the command line starts without loading torch.
"""

import importlib
from typing import Any

_HOMES = {
    "ConvergenceWarning": "errors",
    "Dataset": "data.dataset",
    "InputError": "errors",
    "InputWarning": "errors",
    "Mixture": "models.components",
    "Related": "models.components",
    "Result": "results.result",
    "Similar": "models.components",
    "SmileModel": "models.model",
    "Sources": "models.components",
    "compare": "comparison",
    "embed_cooccurrence": "data.cooccurrence",
    "embed_text": "data.text",
    "fit": "fitting",
    "load": "results.result",
    "read_embeddings": "data.readers",
    "read_study": "data.study",
    "sample_nuts": "sampling",
    "search": "selection",
    "simulate": "data.simulation",
    "write_embeddings": "data.writers",
    "write_study": "data.study",
}
_MODULES = {"exports": "exports", "plots": "results.plots"}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
