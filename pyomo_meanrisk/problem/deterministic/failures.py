"""Describe an exception in the user's code, with the name that the code may have meant."""

from collections.abc import Mapping
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_meanrisk._common import nearest
from pyomo_meanrisk.measures import tables


def describe_failure(error: Exception, data: Any = None) -> str:
    """Return the exception's type and message. `data` is the scenario's data that the code got."""
    description = f"{type(error).__name__}: {error}".rstrip(". ")
    return f"{description}.{_hint(error, data)}"


def _hint(error: Exception, data: Any) -> str:
    """Return a sentence with the nearest valid name, if the code has asked for a missing one."""
    if isinstance(error, KeyError) and error.args and isinstance(error.args[0], str):
        # The error does not say which mapping lacks the key. It is likely to be the data.
        keys = _keys_of(data)
        return "" if error.args[0] in keys else nearest(error.args[0], keys)
    if isinstance(error, AttributeError) and error.name is not None:
        if isinstance(error.obj, BlockData):
            return nearest(error.name, error.obj.component_map())
        if error.obj is data:
            return nearest(error.name, _keys_of(data))
    return ""


def _keys_of(data: Any) -> list[str]:
    """Return the names in a mapping or in a row of a table, or the columns of a DataFrame."""
    has_keys = isinstance(data, Mapping) or tables.is_series(data) or hasattr(type(data), "columns")
    if not has_keys:
        return []
    return [key for key in data.keys() if isinstance(key, str)]  # noqa: SIM118  (a Series)
