"""Find the variables that the user lists as ``first_stage=`` for one Pyomo model.

The argument may hold variables, slices, blocks and names, in lists or mappings of any depth. A
block stands for all variables on it. One string may list several names, as on the command line.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_meanrisk._common import InputError, nearest
from pyomo_meanrisk.problem.matrix.labels import Names

#: A component's name, whose indices may hold the commas and spaces that otherwise end it.
_NAME_IN_LIST = re.compile(r"[^\s,\[\]]+(?:\[[^\]]*\][^\s,\[\]]*)*")


def listed_variables(model: Any, listed: Any, argument: str = "first_stage") -> list[Any]:
    """Return the variables that an `argument` has `listed`, each once, in the order of mention."""
    try:
        by_id = {id(variable): variable for variable in _flatten(model, listed)}
    except InputError as error:
        raise InputError(f"{argument} {error}") from None
    return list(by_id.values())


def _flatten(model: Any, given: Any) -> Iterator[Any]:
    """Yield the single variables in `given`, which is the argument or any part of it.

    The message of an error is to follow the argument's name.
    """
    if isinstance(given, str):
        given = _components_named(model, given)
    if isinstance(given, IndexedComponent_slice):
        given = list(given)
    if isinstance(given, ComponentBase):
        yield from _variables_of(model, given)
        return
    if not isinstance(given, Iterable):
        raise InputError(f"must list the stage's variables, got {given!r}.")
    items = given.values() if isinstance(given, Mapping) else given
    for item in items:
        yield from _flatten(model, item)


def _variables_of(model: Any, component: Any) -> Iterator[Any]:
    """Yield the single variables of a Var or a Block of `model`, and refuse other components."""
    if component.ctype not in (pyo.Var, pyo.Block):
        raise InputError(
            f"must list variables, but {component.name} is a {component.ctype.__name__}."
        )
    if component.model() is not model.model():
        raise InputError(f"lists {component.name}, which belongs to another model.")
    members = component.values() if component.is_indexed() else [component]
    for member in members:
        if component.ctype is pyo.Var:
            yield member
        else:
            yield from member.component_data_objects(pyo.Var)


def _components_named(model: Any, text: str) -> Any:
    """Return the component with the name `text`, or those in a list such as ``x,y[1,2]``."""
    component = _find_component(model, text)
    if component is not None:
        return component
    names = _NAME_IN_LIST.findall(text) or [text]
    components = []
    for name in names:
        component = _find_component(model, name)
        if component is None:
            hint = nearest(name, _valid_names(model, name))
            raise InputError(f"names {name!r}, which is not in the model.{hint}")
        components.append(component)
    return components


def _find_component(model: Any, name: str) -> Any:
    """Return the component with this name, or the variables that match its ``*``, or None."""
    try:
        component = model.find_component(name)
    except (AssertionError, OSError):  # How Pyomo says that this is not the name of one component.
        component = None
    if component is None:
        # Pyomo cannot look up an index that is an object, such as a node of a network.
        return _members_by_name(model, name).get(name)
    is_slice = component.parent_block() is None and component.is_reference()
    if is_slice:
        return list(component.values()) or None
    return component


def _members_by_name(model: Any, name: str) -> dict[str, Any]:
    """Return by name the members of every Var whose name begins as `name` does before any index."""
    start = name.partition("[")[0]
    members = [
        member
        for component in model.component_objects(pyo.Var)
        if component.name.partition("[")[0] == start
        for member in component.values()
    ]
    return dict(zip(Names.of(members, {}), members, strict=True))


def _valid_names(model: Any, wrong_name: str) -> list[str]:
    """Return the names that may have been meant: of all Vars, and of the members of a named one."""
    components = [component.name for component in model.component_objects(pyo.Var)]
    return [*components, *_members_by_name(model, wrong_name)]
