"""Write docs/api.md from the package's signatures and docstrings: python docs/build_api.py"""

import inspect
from functools import cached_property
from pathlib import Path

import smile_pyro as smile
from smile_pyro import distributed, exports, plots

PAGE = Path(__file__).with_name("api.md")
OPENING = """# API

`help(smile.fit)`, and so on, gives every argument and default. `python docs/build_api.py` writes this page.
"""


def row(name: str, value: object) -> str:
    """A name with its positional arguments, and the first paragraph of its docstring."""
    if inspect.isroutine(value) and not isinstance(value, cached_property):
        every = [each for each in inspect.signature(value).parameters.values() if each.name != "self"]
        shown = [each.name for each in every if each.kind is each.POSITIONAL_OR_KEYWORD]
        name += f"({', '.join(shown + ['...'] * (len(shown) < len(every)))})"
    summary = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
    return f"| `{name}` | {summary.replace('``', '`')} |"


def page() -> str:
    """The whole page."""
    sections = {"smile_pyro": (smile, smile.__all__)}
    for kind in (smile.Dataset, smile.SmileModel, smile.Result):
        public = (name for name in dir(kind) if name[0] != "_")
        own = {name: inspect.getattr_static(kind, name) for name in public}
        methods = [name for name, each in own.items() if hasattr(each, "__get__")]
        sections[kind.__name__] = kind, methods
    for name, module in {"exports": exports, "plots": plots, "distributed": distributed}.items():
        sections[f"smile_pyro.{name}"] = module, module.__all__
    tables = (
        "\n".join([f"## {title}\n", "| Name | Summary |", "|---|---|"])
        + "".join(f"\n{row(name, getattr(owner, name))}" for name in sorted(names))
        for title, (owner, names) in sections.items()
    )
    return "\n".join([OPENING, "\n\n".join(tables), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
