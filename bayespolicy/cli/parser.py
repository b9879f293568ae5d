"""Flags, turned into the values that a study file would hold."""

import argparse
import csv
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from bayespolicy import __version__
from bayespolicy._errors import InputError, unknown
from bayespolicy.cli.options import COMMANDS, CONSTANTS, KEYS, SECTIONS, SWITCH, Option

_FILES = {
    "minimax": "a study file (.toml) with a [game]",
    "report": "a result.nc, the folder that holds it, or its study file (.toml)",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(argv: Sequence[Any]) -> tuple[str, str | None, dict[str, Any]]:
    """The command, its FILE, and the flags that were given."""
    parser = _parser()
    found, extra = parser.parse_known_args([str(word) for word in argv] or ["--help"])
    flags = vars(found)
    command = flags.pop("command")
    file = flags.pop("file", None)
    if extra and extra[0].startswith("--"):
        valid = [f"--{name}" for name in COMMANDS[command].settings if KEYS[name].form]
        raise unknown(f"flag of `{command}`", extra[0].partition("=")[0], valid)
    if extra:
        raise InputError(f"{extra[0]!r} belongs to no flag. Put quotes around a value that has spaces.")
    return command, file, {name: _value(KEYS[name], value) for name, value in flags.items()}


def _parser() -> _Parser:
    shared: dict[str, Any] = {"allow_abbrev": False, "argument_default": argparse.SUPPRESS}
    parser = _Parser(
        "bayespolicy",
        description="Optimal and minimax profile policies from conjoint experiments.",
        epilog="Start with `bayespolicy demo --out demo`. Each command has its own --help.",
        **shared,
    )
    parser.add_argument("--version", action="version", version=f"bayespolicy {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command, (_, purpose, settings) in COMMANDS.items():
        usage = f"bayespolicy {command} {'' if command == 'demo' else 'FILE '}[options]"
        description = f"{purpose[0].upper()}{purpose[1:]}."
        one = commands.add_parser(command, help=purpose, description=description, usage=usage, **shared)
        if command == "demo":
            about = "solve a game between two parties, each with a primary"
            one.add_argument("--game", action=argparse.BooleanOptionalAction, help=about)
        else:
            about = _FILES.get(command, "a table, or a study file (.toml) whose settings the flags override")
            one.add_argument("file", metavar="FILE", help=about)
        for title, options in SECTIONS.items():
            group = one.add_argument_group(title)
            for option in options:
                if option.form and option.name in settings:
                    _add_flag(group.add_argument, option)
    return parser


def _add_flag(add: Callable[..., Any], option: Option) -> None:
    how: dict[str, Any] = {"action": "append", "metavar": option.form}
    if option.form == SWITCH:
        how = {"action": argparse.BooleanOptionalAction}
    elif bool in option.types:  # a switch that may also take a value
        how |= {"nargs": "?", "const": True}
        add(
            f"--no-{option.name}",
            action="append_const",
            const=False,
            dest=option.name,
            help=argparse.SUPPRESS,
        )
    add(*dict.fromkeys([f"--{option.name}", f"--{option.name.replace('_', '-')}"]), help=option.help, **how)


def _value(option: Option, given: Any) -> Any:
    """What a flag means, from all the times that it was given."""
    if isinstance(given, bool):
        return given
    is_bare = not any("=" in str(text) for text in given)
    if option.form in ("V", "WAVE") or (option.form == "[C=]V" and is_bare):
        return given if len(given) > 1 else given[0]
    if option.name == "opponent" and len(given) == 1 and (is_bare or os.path.isfile(given[0])):
        return given[0]
    readers = {"A,B": _names, "F=L[:P]": _distribution, "F=[L:]X": _amounts, "F=L&G=M": _rules}
    return readers.get(option.form, _table if "=" in option.form else _single)(option, given)


def _single(option: Option, texts: list[str]) -> Any:
    if len(set(texts)) > 1:
        raise InputError(f"--{option.name} is given twice, as {texts[0]!r} and {texts[-1]!r}. Keep one.")
    text = texts[0]
    if bool in option.types and str(text).lower() in ("true", "false"):
        return str(text).lower() == "true"
    if option.form in ("N", "X") and not (text == "auto" and str in option.types):
        try:
            return int(text) if option.form == "N" else float(text)
        except ValueError:
            kind = "a whole number" if option.form == "N" else "a number"
            raise InputError(f"--{option.name} must be {kind}, not {text!r}.") from None
    if option.name == "interactions" and ":" in text:
        return [pair.split(":") for pair in _names(option, texts)]
    return text


def _names(_: Option, texts: list[str]) -> list[str]:
    rows = csv.reader((" ".join(text.splitlines()) for text in texts), skipinitialspace=True)
    return [name.strip() for row in rows for name in row]


def _table(option: Option, texts: list[str]) -> dict[str, Any]:
    table: dict[str, list[str]] = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--{option.name} takes {option.form}, with an equals sign, not {text!r}.")
        table.setdefault(key.strip(), []).append(value.strip())
    return {key: values[0] if len(values) == 1 else values for key, values in table.items()}


def _distribution(option: Option, texts: list[str]) -> dict[str, dict[str, float]]:
    """Levels that have no probability are equally likely."""
    found = {}
    for factor, values in _table(option, texts).items():
        items = [values] if isinstance(values, str) else values
        try:
            pairs = [(label, float(p)) for label, p in (item.rsplit(":", 1) for item in items)]
        except ValueError:
            pairs = [(item, 1 / len(items)) for item in items]
        found[factor] = dict(pairs)
        if len(found[factor]) < len(pairs):
            raise InputError(f"--{option.name} lists a level of {factor!r} twice. Keep one.")
    return found


def _amounts(option: Option, texts: list[str]) -> dict[str, Any]:
    """The arguments of a `Margin` or a `Budget`."""
    amounts: dict[str, Any] = {}
    for factor, values in _table(option, texts).items():
        items = [item.rpartition(":") for item in ([values] if isinstance(values, str) else values)]
        try:
            by_level = {label: float(number) for label, _, number in items}
        except ValueError:
            raise InputError(
                f"--{option.name} takes factor=level:number, or factor=number for a numeric one, "
                f"not {values!r} for {factor!r}."
            ) from None
        if len(by_level) < len(items) or ("" in by_level and len(items) > 1):
            raise InputError(f"--{option.name} gives {factor!r} an amount twice. Keep one.")
        amounts[factor] = by_level.get("", by_level)
    name = CONSTANTS[option.name]
    constant = {name: amounts.pop(name)} if isinstance(amounts.get(name), float) else {}
    return {"amounts": amounts, **constant}


def _rules(option: Option, texts: list[str]) -> list[dict[str, Any]]:
    """An ampersand starts another factor's part only if an equals sign follows, so a label may hold one."""
    return [_table(option, re.split(r"&(?=[^&=]*=)", text)) for text in texts]
