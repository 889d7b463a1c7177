"""Make a command's flags from the table of options in `solving.options`."""

import argparse
from collections.abc import Callable
from typing import Any

from pyomo_meanrisk.measures import Limit
from pyomo_meanrisk.solving.option_types import Flag, Option
from pyomo_meanrisk.solving.options import options_with_flags

from .limits import parse_limit


def add_option_flags(group: Any, command: str, section: str) -> None:
    """Add to an argparse `group` the flags that a `command` has in one `section` of its help.

    A flag that the user leaves out is None, so that the library's own default applies.
    """
    for name, option in options_with_flags(command).items():
        flag = option.flag
        if flag is None or flag.section != section:
            continue
        group.add_argument(
            flag.name,
            *flag.synonyms,
            dest=name,
            default=None,
            help=_help_text(option, flag),
            **_value_keywords(flag),
        )


def _help_text(option: Option, flag: Flag) -> str:
    """Return an option's help in argparse's manner: in lower case, and with no full stop."""
    sentence = option.help.removesuffix(".")
    parts = [sentence[0].lower() + sentence[1:]]
    if option.default:
        parts.append(f"default: {option.default}")
    if flag.remark:
        parts.append(flag.remark)
    if flag.is_repeatable:
        parts.append("repeatable")
    return "; ".join(parts)


def _value_keywords(flag: Flag) -> dict[str, Any]:
    """Return the keywords that tell argparse how to read a flag's value."""
    if flag.value_type is bool:
        return {"action": "store_true"}
    readers: dict[type, Callable[[str], Any]] = {Limit: parse_limit, dict: parse_assignments}
    return {
        "action": "append" if flag.is_repeatable else "store",
        "type": readers.get(flag.value_type, flag.value_type),
        "choices": flag.choices,
        "metavar": flag.metavar,
    }


def parse_assignments(text: str) -> dict[str, Any]:
    """Return the values in a text such as ``"threads=2 presolve=off"``, by name."""
    values = {}
    for item in text.split():
        name, equals, value = item.partition("=")
        if not equals:
            raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {item!r}")
        values[name] = _parse_value(value)
    return values


def _parse_value(text: str) -> Any:
    """Return the integer, float or truth value that `text` spells, or else the text."""
    for number_type in (int, float):
        try:
            return number_type(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)
