"""Write a configuration as TOML that loads back unchanged."""

import json
from typing import Any

from hw_configs.documents import FORMAT_VERSION
from hw_configs.model.config import Config
from hw_configs.model.section import none_word


def to_toml(config: Config) -> str:
    """Return every setting of `config`, each under a comment that says what it means."""
    lines = [f"version = {FORMAT_VERSION}"]
    for name, section in config:
        lines += ["", f"[{name}]"]
        for key, field in type(section).model_fields.items():
            value = getattr(section, key)
            lines.append(f"# {field.description}")
            lines.append(f"{key} = {_literal(none_word(field) if value is None else value)}")
    return "\n".join(lines) + "\n"


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_literal, value)) + "]"
    if isinstance(value, str):
        plain = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in value)
        return '"' + "".join(plain) + '"'
    return json.dumps(value)
