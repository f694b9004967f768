"""The columns of an event table."""

from collections.abc import Sequence
from typing import Any

from smile_pyro.formats.origin import Origin
from smile_pyro.formats.readers.headers import column_name

# What each column may be called; the second names are those of MEDS.
_NAMES = {
    "patient": ("patient", "subject_id", "patient_id"),
    "code": ("code",),
    "time": ("time",),
    "record": ("record",),
    "description": ("description",),
    "unit": ("unit",),
    "value": ("value", "numeric_value"),
}


def event_columns(header: Sequence[Any], required: Sequence[str], origin: Origin) -> dict[str, Any]:
    """Find what an event table calls each column that it has."""
    plain = {column_name(name): name for name in reversed(header)}
    found = {
        meaning: plain[name] for meaning, names in _NAMES.items() for name in names[::-1] if name in plain
    }
    for meaning in required:
        if meaning not in found:
            raise origin.error(
                f"there is no column {' or '.join(_NAMES[meaning])}. The header must name "
                f"{' and '.join(required)}, and may name time or record, description, unit and value."
            )
    return found
