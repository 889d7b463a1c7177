"""Save the fields of a `Result` as JSON, and load them again.

Every release reads the files that every earlier one wrote. A change of the format therefore raises
`FORMAT_VERSION`, and `load` migrates the older versions. Version 2 added the limits.

JSON has no infinity, so an infinite bound or gap is written as null. So is an empty mapping. A
measure is written as its parameters and its name. The one parameter of "nested" is a measure.
"""

import json
import math
from dataclasses import fields
from types import NoneType
from typing import Any

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk._reading import PathLike, read_bytes
from pyomo_meanrisk.measures import MEASURES, Measure, Nested, NestedByStage

from .files import write_text

#: The newest version of the format.
FORMAT_VERSION = 2
#: The name of a nested measure. A release without those loads it as a dict, like any unknown one.
_NESTED = "nested"

_NUMBER = (int, float)
_OPTIONAL_NUMBER = (int, float, NoneType)
_OPTIONAL_MAPPING = (dict, NoneType)
#: The types that each field of a result may have in a file.
_FIELD_TYPES: dict[str, Any] = {
    "status": str,
    "sense": str,
    "method": str,
    "message": str,
    "objective": _OPTIONAL_NUMBER,
    "bound": _OPTIONAL_NUMBER,
    "gap": _OPTIONAL_NUMBER,
    "mean": _OPTIONAL_NUMBER,
    "risk": _OPTIONAL_NUMBER,
    "first_stage": _OPTIONAL_MAPPING,
    "scenario_costs": _OPTIONAL_MAPPING,
    "probabilities": _OPTIONAL_MAPPING,
    "measure": dict,
    "seconds": _NUMBER,
    "nodes": int,
    "history": list,
    "limits": list,
}


def save(path: PathLike, values: dict[str, Any]) -> None:
    """Write the fields of a result, in the oldest version of the format that holds them all."""
    document = {"format_version": FORMAT_VERSION, **values}
    document["measure"] = _encode_measure(values["measure"])
    document["history"] = [snapshot._asdict() for snapshot in values["history"]]
    document["limits"] = [
        limit._asdict() | {"measure": _encode_measure(limit.measure)} for limit in values["limits"]
    ]
    if not document["limits"]:
        del document["limits"]
        document["format_version"] = 1
    text = json.dumps(_with_nulls(document), indent=1, ensure_ascii=False, default=repr)
    write_text(path, text + "\n")


def load(path: PathLike) -> dict[str, Any]:
    """Read the fields of a result. The entries of its history and of its limits are dicts."""
    document = read_json(path)
    version = document.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is not a pyomo-meanrisk result: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pyomo-meanrisk."
        )
    if version < 2:
        document["limits"] = []

    for name, types in _FIELD_TYPES.items():
        if name not in document or not isinstance(document[name], types):
            raise InputError(f"{path} is damaged: {name!r} is missing or has the wrong type.")
    try:
        return _decode_fields(document)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None


def read_json(path: PathLike) -> dict[str, Any]:
    """Return the object in a JSON file, which may be in any Unicode encoding."""
    data = read_bytes(path, plain_at_any_size=True)
    try:
        document = json.loads(data)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not JSON in UTF-8 or UTF-16. Save it as UTF-8.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold a JSON object, but holds a {type(document).__name__}.")
    return document


def _with_nulls(value: Any) -> Any:
    """Return `value` with None for every empty dict, and for every number that is not finite."""
    if isinstance(value, dict):
        if not value:
            return None
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _decode_fields(document: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a result from a file's object, with its nulls and measures restored."""
    values = {name: document[name] for name in _FIELD_TYPES}

    # Which infinity a null bound stands for follows from the sense and the status.
    no_bound = {"minimize": -math.inf, "maximize": math.inf}[values["sense"]]
    null_bound = -no_bound if values["status"] == "infeasible" else no_bound
    values["bound"] = _unless_null(values["bound"], null_bound)
    values["gap"] = _unless_null(values["gap"], math.inf)
    values["history"] = [_decode_snapshot(entry, no_bound) for entry in values["history"]]

    for name in ("first_stage", "scenario_costs", "probabilities"):
        values[name] = _unless_null(values[name], {})
    values["measure"] = _decode_measure(values["measure"])
    values["limits"] = [_decode_limit(entry) for entry in values["limits"]]
    return values


def _decode_snapshot(entry: dict[str, Any], no_bound: float) -> dict[str, Any]:
    """Return the fields of a `Snapshot`. `no_bound` is the bound while nothing is proven."""
    return {
        "seconds": entry["seconds"],
        "objective": entry["objective"],
        "nodes": entry["nodes"],
        "bound": _unless_null(entry["bound"], no_bound),
        "gap": _unless_null(entry["gap"], math.inf),
    }


def _decode_limit(entry: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of an `Attained` limit."""
    return {
        "at_most": entry["at_most"],
        "at_least": entry["at_least"],
        "value": entry["value"],
        "measure": _decode_measure(entry["measure"]),
    }


def _unless_null(value: Any, default: Any) -> Any:
    return default if value is None else value


def _encode_measure(measure: Measure | dict[str, Any]) -> dict[str, Any]:
    """Return a measure's parameters and its name. A measure of the user's is named by its class."""
    if isinstance(measure, dict):  # A loaded result is saved again.
        return measure
    measure_class = type(measure)
    if isinstance(measure, Nested):
        nested: dict[str, Any] = {"measure": _encode_measure(measure.measure), "name": _NESTED}
        if isinstance(measure, NestedByStage):
            nested["later"] = [_encode_measure(each) for each in measure.later]
        return nested
    built_in_names = (name for name, each in MEASURES.items() if each is measure_class)
    name = next(built_in_names, measure_class.__qualname__)
    parameters = {field.name: getattr(measure, field.name) for field in fields(measure)}
    return {**parameters, "name": name}


def _decode_measure(encoded: dict[str, Any]) -> Measure | dict[str, Any]:
    """Return a built-in measure as an object. Any other stays a dict, since no code is loaded."""
    if encoded["name"] == _NESTED:
        return _decode_nested(encoded)
    parameters = dict(encoded)
    measure_class = MEASURES.get(parameters.pop("name"))
    if measure_class is None:
        return encoded
    return measure_class(**parameters)


def _decode_nested(encoded: dict[str, Any]) -> Measure | dict[str, Any]:
    """Return a nested measure as an object, if the measures of all its stages are built in."""
    decoded = [_decode_measure(each) for each in (encoded["measure"], *encoded.get("later", ()))]
    measures = [each for each in decoded if isinstance(each, Measure)]
    if len(measures) < len(decoded):
        return encoded
    root, *later = measures
    return NestedByStage(root, tuple(later)) if later else Nested(root)
