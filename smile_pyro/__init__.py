"""SMILE: one space on the sphere, and synonym clusters, for clinical codes from several sources.

Names are imported on first use, so that the command line starts without loading torch.
"""

import importlib
import sys
from typing import Any

from smile_pyro.aliases import Aliases

sys.meta_path.append(Aliases())

_HOMES = {
    "ConvergenceWarning": "errors",
    "Dataset": "data.dataset",
    "InputError": "errors",
    "InputWarning": "errors",
    "Matcher": "matching.matcher",
    "Mixture": "models",
    "Neighbors": "matching.matcher",
    "Related": "models",
    "Result": "results.result",
    "Similar": "models",
    "SmileModel": "models.model",
    "Sources": "models",
    "compare": "evaluation.comparison",
    "embed_cooccurrence": "data.embedders.cooccurrence",
    "embed_text": "data.embedders.text",
    "fit": "fitting",
    "load": "results.result",
    "predictive_checks": "diagnostics.checks",
    "read_embeddings": "formats.readers",
    "read_study": "data.study",
    "read_vocabulary": "data.vocabulary",
    "reparameterize": "inference.stock.reparameterized",
    "sample_nuts": "diagnostics.nuts",
    "search": "evaluation.selection",
    "simulate": "evaluation.simulation",
    "simulation_based_calibration": "evaluation.calibration",
    "summarize_site": "data.sites.summary",
    "write_embeddings": "formats.writers",
    "write_study": "data.study",
}
_MODULES = {"exports": "exports", "plots": "diagnostics.plots"}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
