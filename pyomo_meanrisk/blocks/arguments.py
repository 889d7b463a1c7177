"""Turn a block's arguments (components, mappings or rules) into plain values by scenario."""

import inspect
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable

from .._common import InputError, finite_number, logger, some_of


def parameter(block: Any, what: str, given: Any) -> Any:
    """The value that a parameter such as ``weight=`` has at this block's index."""
    if _is_table(given):
        if block.index() not in given:
            raise InputError(f"{what}= has no entry for the block's index {block.index()!r}.")
        given = given[block.index()]
    elif _is_rule(given):
        given = given(block.parent_block(), *_index(block))
    if not hasattr(given, "is_potentially_variable"):
        return given
    if is_potentially_variable(given):
        raise InputError(f"{what}= must be a number or a Param, not the variable {given}.")
    if not is_constant(given):
        logger.warning(
            "%s copies the value of %s and does not follow it. To change it, set %s.%s.",
            *(block.name, given, block.name, what),
        )
    return pyo.value(given)


def scenario_keys(block: Any, given: Any) -> list[Any] | None:
    """The keys that ``scenarios=`` lists, if it is given."""
    if given is None:
        return None
    if _is_rule(given):
        given = given(block.parent_block(), *_index(block))
    elif _is_table(given) and getattr(given, "ctype", None) is pyo.Set:
        given = given[block.index()]
    try:
        keys = list(given)
    except TypeError:
        raise InputError(f"scenarios= must list the scenarios, got {given!r}.") from None
    if len(set(keys)) < len(keys):
        raise InputError("scenarios= lists a scenario twice.")
    return keys


def by_scenario(block: Any, what: str, given: Any, keys: list[Any] | None) -> dict[Any, Any]:
    """One entry of `given` a scenario, in the order of `keys` where those are known."""
    if _is_rule(given):
        given = _apply(block, what, given, keys)
    if isinstance(given, IndexedComponent_slice):
        given = pyo.Reference(given)
    if not _is_table(given):
        raise InputError(
            f"{what}= must be indexed by scenario: a component, a mapping or a rule. "
            f"Got {type(given).__name__}."
        )
    # A Var may be sparse, and a Param may have a default: the index set says what is meant.
    is_var = getattr(given, "ctype", None) is pyo.Var and given.index_set().isfinite()
    own = _own_keys(block, list(given.index_set() if is_var else given.keys()), keys)
    if keys is not None:
        known = set(keys)
        if missing := [key for key in keys if key not in own]:
            raise InputError(f"{what}= is missing for scenario {some_of(missing)}.")
        if extra := [key for key in own if key not in known]:
            raise InputError(f"{what}= has the key {some_of(extra)}, which is not a scenario.")
    return {key: given[own[key]] for key in (own if keys is None else keys)}


def probability_of(key: Any, given: Any) -> float:
    """A scenario's probability as a number."""
    what = f"The probability of scenario {key!r}"
    if hasattr(given, "is_potentially_variable"):
        if is_potentially_variable(given):
            raise InputError(f"{what} must be a number or a Param, not the variable {given}.")
        given = pyo.value(given, exception=False)
    if given is None:
        raise InputError(f"{what} is missing.")
    return finite_number(what, given)


def _apply(block: Any, what: str, rule: Any, keys: list[Any] | None) -> Any:
    """Call a rule with the parent block, the block's own index if it takes one, and the key."""
    parent, index = block.parent_block(), _index(block)
    if keys is None:
        if not _accepts(rule, 1 + len(index)):
            raise InputError(f"A rule for {what}= needs scenarios= to say where to apply it.")
        return rule(parent, *index)
    if keys and not _accepts(rule, 1 + len(index) + len(_parts(keys[0]))):
        index = ()
    return {key: rule(parent, *index, *_parts(key)) for key in keys}


def _own_keys(block: Any, available: list[Any], keys: list[Any] | None) -> dict[Any, Any]:
    """Map scenario keys to a table's keys, which may begin with the block's own index."""
    index, size = _index(block), len(_index(block))
    plain = {key: key for key in available}
    if not index or (keys and keys[0] in plain):
        return plain
    sliced = {
        key[size] if len(key) == size + 1 else key[size:]: key
        for key in available
        if isinstance(key, tuple) and len(key) > size and key[:size] == index
    }
    return sliced or plain


def _accepts(rule: Any, count: int) -> bool:
    try:
        inspect.signature(rule).bind(*[None] * count)
    except TypeError:
        return False
    return True


def _is_table(given: Any) -> bool:
    return isinstance(given, Mapping) or (isinstance(given, ComponentBase) and given.is_indexed())


def _is_rule(given: Any) -> bool:
    is_pyomo = isinstance(given, ComponentBase | IndexedComponent_slice)
    return callable(given) and not is_pyomo and not hasattr(given, "is_potentially_variable")


def _index(block: Any) -> tuple[Any, ...]:
    return _parts(block.index()) if block.parent_component().is_indexed() else ()


def _parts(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
