"""Users' arguments in Hydra's grammar, and Hydra's errors in users' words."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from yaml.reader import ReaderError

from torchvolt.app.schema import dotted_keys, unknown_key
from torchvolt.errors import InputError
from torchvolt.io.files import checked_path, reading

_PATH = re.compile(r"(\+*(?:[\w.]+path|hydra\.(?:run|sweep)\.dir))=(.+)", re.DOTALL)
_TEXT = re.compile(
    r"((?:feeder|trace)\.(?:pv_)?(?:decimal|sheet|column|ignore|buses))=(?![\w.]+$|['\"\[])(.+)", re.ASCII
)
_QUOTES = ("'", '"')
_FLAG_WITH_VALUE = re.compile(r"--(cfg|package|info|config-(path|name|dir))|-(c|p|i|cp|cn|cd)")
# The files named on the command line, by the override that brings each in.
_files: dict[str, str] = {}


def for_hydra(arguments: Sequence[str], declared: Mapping[str, Any]) -> list[str]:
    """The overrides, then the flags: Hydra's parser refuses a flag between two overrides."""
    sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    flags, overrides = [], []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or (_FLAG_WITH_VALUE.fullmatch(before) and "=" not in argument):
            flags.append(argument)
        else:
            overrides.append(_override(argument, sweep, set(dotted_keys(declared))))
    if sweep and not any(override.startswith("hydra.sweep.dir=") for override in overrides):
        # Hydra would ignore the folder that the user named.
        overrides = [re.sub(r"^hydra\.run\.dir=", "hydra.sweep.dir=", override) for override in overrides]
    return overrides + flags


def for_user(overrides: Sequence[str]) -> tuple[str, ...]:
    return tuple(_files.get(override, override) for override in overrides)


def _override(argument: str, sweep: bool, keys: set[str]) -> str:
    if argument.startswith("setting="):
        return f"+{argument}"
    if argument.startswith("+") and argument[1:].partition("=")[0] in keys:
        argument = argument[1:]
    if path := _PATH.fullmatch(argument):
        key, value = path.groups()
        paths = value.split(",") if sweep and not value.startswith(_QUOTES) else [value]
        return f"{key}={','.join(map(_quoted, paths))}"
    if (text := _TEXT.fullmatch(argument)) and (not sweep or text[2] == ","):
        return f"{text[1]}={QuotedString(text[2], Quote.single).with_quotes()}"
    if "=" in argument or argument.startswith("~"):
        return argument
    if argument.lower().endswith((".yaml", ".yml")):
        return _overlay(argument)
    raise InputError(f"{argument!r} is neither KEY=VALUE nor a YAML file; --help shows the common overrides")


def _quoted(path: str) -> str:
    """Hydra reads brackets, commas, accents and numbers in a bare value, where a path means none of them."""
    if (
        path == "null"
        or path.startswith(_QUOTES)
        or re.fullmatch(r"[\w/:-]*[./][a-z][\w./:-]*", path, re.ASCII)
    ):
        return path
    # A shell leaves the ~ in KEY=~/file alone.
    return QuotedString(os.path.expanduser(path), Quote.single).with_quotes()


def _overlay(name: str) -> str:
    path = checked_path(name)
    # As bytes, so that a byte-order mark tells the encoding.
    with reading(path, "a YAML file"), path.open("rb") as file:
        try:
            values = OmegaConf.load(file)
        except ReaderError as error:
            raise InputError(
                f"{name} is not UTF-8 text (see position {error.position}); save it as UTF-8"
            ) from error
    if not isinstance(values, DictConfig):
        raise InputError(f"{name} must hold keys with values, not a list")
    group = f"file{len(_files)}"
    ConfigStore.instance().store("given", values, group=group, package="_global_")
    _files[f"+{group}=given"] = name
    return f"+{group}=given"


def explain(error: Exception, declared: Mapping[str, Any]) -> str:
    """Hydra's message, without its advice to add a key that nothing would read."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"unknown {group} {name!r}; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read {error.override!r} ({text.splitlines()[0]}). Write KEY=VALUE, a list as "
            "'KEY=[a,b]', and text with special characters as KEY='\"text\"'"
        )
    if key := re.match(r"Could not override '(.+)'\.\nTo append to your config", text):
        return unknown_key(key[1], declared)
    cause = str(error.__cause__ or error.__context__ or "").strip().partition("\n")[0]
    return f"{text}: {cause}" if cause and cause not in text else text
