"""A fitted model as text: its sites, their priors, the powers and what is held."""

from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor


def describe_sites(sites: Mapping[str, Any], held: Collection[str], powers: Mapping[str, float]) -> str:
    """A line for each latent site, under its component."""
    lines, width = ["Pyro model"], max(map(len, sites))
    for component in dict.fromkeys(site["infer"]["component"] for site in sites.values()):
        lines.append(f"  {component}")
        for name, site in sites.items():
            if site["infer"]["component"] == component:
                shape = "x".join(map(str, site["value"].shape))
                prior = _prior(site["fn"]) if site["type"] == "sample" else "a parameter"
                plain = "".join(each if each.isprintable() else " " for each in name)
                lines.append(f"    {plain:<{width}} {shape:>10}  {prior}{', held' * (name in held)}")
    return "\n".join(
        [*lines, "  powers: " + ", ".join(f"{name} {each:.3g}" for name, each in powers.items())]
    )


def _prior(distribution: Any) -> str:
    """Its family, with its arguments if all the elements share them."""
    while type(distribution).__name__ in ("Independent", "ExpandedDistribution"):
        distribution = distribution.base_dist
    name, arguments = type(distribution).__name__, []
    for each in getattr(distribution, "arg_constraints", {}):
        value = getattr(distribution, each, None)
        if not isinstance(value, Tensor) or not value.numel() or value.min() != value.max():
            return name
        arguments.append(f"{float(value.min()):.3g}")
    return f"{name}({', '.join(arguments)})" if arguments else name
