"""Import paths of earlier releases. Each gives the very module that took its place."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "comparison": "evaluation.comparison",
    "data.codes": "formats.codes",
    "data.consistency": "data.checks.consistency",
    "data.cooccurrence": "data.embedders.cooccurrence",
    "data.origin": "formats.origin",
    "data.readers": "formats.readers",
    "data.review": "review.decisions",
    "data.simulation": "evaluation.simulation",
    "data.tables": "data.checks.tables",
    "data.text": "data.embedders.text",
    "data.vectors": "formats.vectors",
    "data.writers": "formats.writers",
    "files": "formats.files",
    "models.bound": "models.program",
    "models.components": "models",
    "results.alignment": "diagnostics.alignment",
    "results.archive": "formats.archive",
    "results.arviz": "diagnostics.arviz",
    "results.layout": "diagnostics.layout",
    "results.omop": "review.omop",
    "results.plots": "diagnostics.plots",
    "results.predictive": "diagnostics.predictive",
    "results.proposals": "review.proposals",
    "results.report": "review.report",
    "results.review": "review.sheet",
    "results.sssom": "review.sssom",
    "results.subsets": "diagnostics.subsets",
    "sampling": "diagnostics.nuts",
    "selection": "evaluation.selection",
    "shards": "distributions.shards",
    "tasks": "evaluation.tasks",
}


class Aliases(MetaPathFinder, Loader):
    """Finds a moved module under its old name, and imports nothing until it is asked for."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        """Claim the old names, and no others."""
        package, _dot, path = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and path in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """Put the moved module in the place of the empty one."""
        path = module.__name__.partition(".")[2]
        sys.modules[module.__name__] = importlib.import_module(f"{__package__}.{MOVED[path]}")
