"""Build a validated configuration from a profile or a file, and changes to it."""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from hw_configs.documents import Table, merge, plain_key, resolve
from hw_configs.documents import profiles as profiles
from hw_configs.errors import ConfigError
from hw_configs.model.config import Config
from hw_configs.model.scheme import SCHEMES
from hw_configs.model.section import allowed, kind_of

Overrides = Mapping[str, Any] | Iterable[str] | None


def load_config(source: str | Path = "sim-lab", overrides: Overrides = None) -> Config:
    """Return the configuration of a profile or a TOML file.

    `overrides` is a mapping such as `{"tags.count": 8}`, or strings such as `"tags.count=8"`.
    Raises ConfigError, whose message names the key and what is allowed.
    """
    return validate(merge(resolve(source), _as_table(overrides)))


def override(config: Config, overrides: Overrides) -> Config:
    """Return `config` with some keys changed. `overrides` is as in `load_config`."""
    return validate(merge(config.model_dump(), _as_table(overrides)))


def with_scheme(config: Config, name: str) -> Config:
    """Return `config` with the switches of a named scheme."""
    if name.lower() not in SCHEMES:
        raise ConfigError(f"There is no scheme {name!r}. Schemes: {', '.join(SCHEMES)}.")
    return override(config, {f"scheme.{k}": v for k, v in SCHEMES[name.lower()].items()})


def validate(table: Table) -> Config:
    """Turn nested tables, such as those of `Config.model_dump`, into a configuration."""
    try:
        return Config.model_validate(table)
    except ValidationError as error:
        raise ConfigError(_explain(error.errors()[0])) from None


def keys() -> dict[str, FieldInfo]:
    """Return every dotted key with its field."""
    return {
        f"{section}.{key}": field
        for section, table in Config.model_fields.items()
        for key, field in kind_of(table).model_fields.items()
    }


def _as_table(overrides: Overrides) -> Table:
    pairs: Iterable[tuple[str, Any]]
    if isinstance(overrides, Mapping):
        pairs = overrides.items()
    else:
        pairs = map(_split, [overrides] if isinstance(overrides, str) else overrides or ())
    table: Table = {}
    for dotted, value in pairs:
        key = plain_key(dotted)
        if key not in keys():
            raise ConfigError(_unknown(key))
        section, name = key.split(".")
        table.setdefault(section, {})[name] = value
    return table


def _split(assignment: str) -> tuple[str, str]:
    key, equals, value = assignment.partition("=")
    if not equals:
        raise ConfigError(f"{assignment!r} has no value. Write it like tags.count=8.")
    value = value.strip()
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
    return key, value[1:-1] if quoted else value


def _explain(error: Mapping[str, Any]) -> str:
    key = ".".join(map(str, error["loc"][:2]))
    reason = str(error["ctx"]["error"]) if error["type"] == "value_error" else ""
    if error["type"] == "extra_forbidden":
        return _unknown(key)
    if key in keys():
        value = repr(error["input"])[:60]
        return (
            f"{key} cannot be {value}{reason and ': ' + reason}. Allowed: {allowed(keys()[key])}."
        )
    return reason or f"{key} is a section. Write [{key}] on a line, and its keys below."


def _unknown(key: str) -> str:
    known = list(keys())
    section, _, name = key.rpartition(".")
    guesses = [k for k in known if k.endswith(f".{name}")] or difflib.get_close_matches(
        key, [*known, *Config.model_fields, "extends"] if not section else known, n=1
    )
    siblings = [k.partition(".")[2] for k in known if k.startswith(f"{section}.")]
    hint = f" Did you mean {guesses[0]}?" if guesses else ""
    if siblings:
        return f"There is no key {key}.{hint} [{section}] has: {', '.join(siblings)}."
    return f"There is no key {key}.{hint} The sections are: {', '.join(Config.model_fields)}."
