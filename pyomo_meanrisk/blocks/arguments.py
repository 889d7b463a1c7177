"""Turn a block's arguments (components, tables, lists or rules) into values by scenario."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from .._common import InputError, some_of


def parameter(block: Any, what: str, given: Any) -> Any:
    """The number or Param that an argument such as ``weight=`` gives for this block's index."""
    if block.parent_component().is_indexed():
        given = _as_table(what, given, list(block.parent_component().index_set()))
    if _is_table(given):
        if block.index() not in given:
            raise InputError(f"{what}= has no entry for the block's index {block.index()!r}.")
        return given[block.index()]
    return given(block.parent_block(), *_index(block)) if _is_rule(given) else given


def scenario_sets(keys: list[Any], arguments: Iterable[Any]) -> list[Any]:
    """The Sets, among the `arguments` and their indices, that hold just the scenarios."""
    found = []
    for given in arguments:
        if isinstance(given, ComponentBase):
            for factor in (given.index_set() if given.is_indexed() else given).subsets():
                if factor.isfinite() and len(factor) == len(keys) and set(factor) == set(keys):
                    found.append(factor)
    return found


def scenario_keys(block: Any, given: Any) -> list[Any] | None:
    """The keys that ``scenarios=`` lists, if it is given."""
    if given is None:
        return None
    if _is_rule(given):
        given = given(block.parent_block(), *_index(block))
    elif _is_table(given) and getattr(given, "ctype", None) is pyo.Set:
        given = given[block.index()]
    try:
        keys = list(_plain(given))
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
    given = _as_table(what, given, keys)
    if not _is_table(given):
        raise InputError(
            f"{what}= must be indexed by scenario: a component, a mapping, a list or a rule. "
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


def _as_table(what: str, given: Any, keys: list[Any] | None) -> Any:
    """A pandas Series by its labels, and a list or an array in the order of `keys`."""
    if isinstance(given, ComponentBase) or getattr(given, "ndim", 1) != 1:
        return given
    if hasattr(given, "iloc"):
        if given.index.has_duplicates:
            twice = given.index[given.index.duplicated()].tolist()
            raise InputError(f"{what}= has the label {some_of(twice)} more than once.")
        return dict(zip(given.index.tolist(), given.tolist(), strict=True))
    values = _plain(given)
    if not isinstance(values, list | tuple):
        return given
    if keys is not None and len(values) != len(keys):
        raise InputError(f"{what}= has {len(values)} entries, but needs {len(keys)}.")
    return dict(enumerate(values) if keys is None else zip(keys, values, strict=True))


def _plain(given: Any) -> Any:
    """An array as a list of Python's own values."""
    return given.tolist() if hasattr(given, "tolist") else given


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
