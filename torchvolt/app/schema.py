"""Config keys from dataclasses, and dataclasses from config values."""

import difflib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from torchvolt.control.probing.settings import ProbeSettings
from torchvolt.control.settings import LimitSettings, OracleSettings, SelectorSettings
from torchvolt.errors import InputError
from torchvolt.io.traces import TraceOptions
from torchvolt.studies.experiment import PriorSettings, Switching

T = TypeVar("T")

SECTIONS: dict[str, type] = {
    "limits": LimitSettings,
    "oracle": OracleSettings,
    "selector": SelectorSettings,
    "probe": ProbeSettings,
    "prior": PriorSettings,
    "switching": Switching,
    "trace": TraceOptions,
}
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text",
    NoneType: "null",
}


def default_fields() -> dict[str, dict[str, Any]]:
    """Every field of the sections, with its default."""
    return {
        section: {
            key: list(value) if isinstance(value, tuple) else value for key, value in asdict(kind()).items()
        }
        for section, kind in SECTIONS.items()
    }


def typed(key: str, value: Any, kind: Any) -> Any:
    """`value` as the annotation `kind`, or an error that names `key`. An item stands for a list of one."""
    if kind is Any:
        return _numbers(key, value)
    options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    for option in options:
        if get_origin(option) in (Sequence, list, tuple) and value is not None:
            items = value if isinstance(value, list) else [value]
            return tuple(typed(key, item, get_args(option)[0]) for item in items)
        if option is float and type(value) in (int, float):
            if abs(value) < 1e300:
                return float(value)
        elif type(value) is option or (get_origin(option) is Literal and value in get_args(option)):
            return value
    wanted = " or ".join(_words(option) for option in options)
    raise InputError(f"{key} must be {wanted}, got {'null' if value is None else repr(value)}")


def _words(kind: Any) -> str:
    return (
        " or ".join(map(str, get_args(kind))) if get_origin(kind) is Literal else _WORDS.get(kind, "a list")
    )


def _numbers(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {label: _numbers(key, item) for label, item in value.items()}
    if isinstance(value, list):
        return [_numbers(key, item) for item in value]
    if isinstance(value, bool):
        raise InputError(f"{key} must be numeric, got {value}")
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be finite, but holds NaN or infinity")
    return value


def value_of(config: Mapping[str, Any], key: str, kind: Any, least: int | None = None) -> Any:
    """The checked value of a dotted key."""
    value: Any = config
    for part in key.split("."):
        value = value[part]
    value = typed(key, value, kind)
    if least is not None and value is not None and value < least:
        raise InputError(f"{key} must be at least {least}, got {value}")
    return value


def section(config: Mapping[str, Any], name: str, kind: type[T]) -> T:
    """The dataclass `kind` from the keys under `name`. Fields that have no key keep their defaults."""
    hints = {field: hint for field, hint in get_type_hints(kind).items() if field in config[name]}
    return kind(**{field: value_of(config, f"{name}.{field}", hint) for field, hint in hints.items()})


def dotted_keys(config: Mapping[str, Any]) -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from (f"{key}.{below}" for below in dotted_keys(value))
        else:
            yield str(key)


def unknown_key(key: str, declared: Mapping[str, Any]) -> str:
    """The message for a key that is not in `declared`, with the likeliest meanings."""
    keys = list(dotted_keys(declared))
    close = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
    close = close or difflib.get_close_matches(key, [*keys, "+setting"], n=2, cutoff=0.7)
    hint = f"did you mean {' or '.join(close)}?" if close else "--cfg job lists the keys"
    return f"unknown key {key} ({hint})"


def key_faults(config: Mapping[str, Any], declared: Mapping[str, Any]) -> Iterator[str]:
    """Where `config` has other keys than `declared`. Hydra lets +KEY, ~KEY and overlays change them."""

    def walk(given: Mapping[str, Any], known: Mapping[str, Any], above: str) -> Iterator[str]:
        yield from (f"{above}{key} cannot be deleted" for key in known if key not in given)
        for key, value in given.items():
            if key not in known:
                yield unknown_key(above + next(dotted_keys({key: value})), declared)
            elif isinstance(group := known[key], dict) and group:
                if isinstance(value, dict):
                    yield from walk(value, group, f"{above}{key}.")
                else:
                    example = f"{above}{key}.{'path' if 'path' in group else next(iter(group))}"
                    yield f"{above}{key} is a group of keys; set one of them, such as {example}"

    return walk(config, declared, "")
