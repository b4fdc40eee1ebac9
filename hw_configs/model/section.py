"""What every section of the configuration shares: lenient reading and strict checking."""

from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from hw_configs.units import parse_number


def setting(default: Any, meaning: str, low: float | None = None, high: float | None = None,
            *, none: str | None = None) -> Any:  # fmt: skip
    """Declare a key. `none` is the word that users write for None: "auto" or "off"."""
    extra: dict[str, Any] = {"low": low, "high": high, "none": none}
    return Field(default, description=meaning, json_schema_extra=extra)


class Section(BaseModel):
    """A table of settings that cannot change and has no unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, validate_default=False
    )

    @field_validator("*", mode="before")
    @classmethod
    def _read(cls, value: Any, info: ValidationInfo) -> Any:
        key = info.field_name or ""
        field = cls.model_fields[key]
        word = none_word(field)
        if word and (value is None or str(value).strip().lower() in (word, "none")):
            return None
        kind = kind_of(field)
        if get_origin(kind) is tuple:
            items = _split(value) if isinstance(value, str) else value
            items = items if isinstance(items, list | tuple) else [items]
            return tuple(_read_one(item, get_args(kind)[0], key, field) for item in items)
        return _read_one(value, kind, key, field)


def kind_of(field: FieldInfo) -> Any:
    """Return the field's type without its None."""
    if get_origin(field.annotation) in (Union, UnionType):
        return next(kind for kind in get_args(field.annotation) if kind is not NoneType)
    return field.annotation


def none_word(field: FieldInfo) -> str | None:
    """Return the word that stands for None in this field, if it has one."""
    return _extra(field).get("none")


def allowed(field: FieldInfo) -> str:
    """Say in words what a key may hold."""
    kind, extra = kind_of(field), _extra(field)
    prefix = ""
    if get_origin(kind) is tuple:
        kind, prefix = get_args(kind)[0], "a list, each "
    if get_origin(kind) is Literal:
        words = "one of " + ", ".join(map(str, get_args(kind)))
    else:
        names = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
        words = names.get(kind, "a table of keys")
    if extra.get("low") is not None:
        words += f" from {extra['low']:g} to {extra['high']:g}"
    return prefix + words + (f', or "{extra["none"]}"' if extra.get("none") else "")


def _extra(field: FieldInfo) -> dict[str, Any]:
    return field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}


def _split(text: str) -> list[str]:
    items = text.strip().strip("[]").split(";" if ";" in text else ",")
    return [item.strip().strip("\"'") for item in items if item.strip()]


def _read_one(value: Any, kind: Any, key: str, field: FieldInfo) -> Any:
    if get_origin(kind) is Literal:
        spelt = str(value).strip().lower().replace("_", "-")
        return next((choice for choice in get_args(kind) if str(choice) == spelt), value)
    if kind is bool and isinstance(value, str):
        return value.strip()
    if kind not in (int, float):
        return value
    if isinstance(value, str):
        value = parse_number(value, key)
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise ValueError("that is not a number")
    extra = _extra(field)
    if extra.get("low") is not None and not extra["low"] <= value <= extra["high"]:
        raise ValueError("that is out of range")
    return value
