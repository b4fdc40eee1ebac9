"""Read configuration files and profiles as nested tables, following `extends`."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from hw_configs.errors import ConfigError
from hw_configs.text import decode_text

FORMAT_VERSION = 1
MAX_FILE_BYTES = 2**20
_PROFILES = Path(__file__).parent / "profiles"
_ASSIGNMENT = re.compile(r"(\s*[\w.-]+\s*=\s*)([^\s\"'\[{#][^#]*?)\s*(#.*)?")
_CURLY_QUOTES = str.maketrans(dict.fromkeys("\u201c\u201d\u201e", '"') | {"\u00a0": " "})

Table = dict[str, Any]


def profiles() -> dict[str, str]:
    """Return each built-in profile's name and description."""
    paths = sorted(_PROFILES.glob("*.toml"), key=lambda p: (not p.stem.startswith("sim"), p.stem))
    return {path.stem: _read(path)["description"] for path in paths}


def resolve(source: str | Path, folder: Path = Path(), seen: tuple[Path, ...] = ()) -> Table:
    """Return the settings of a profile or a file, laid over those that it extends."""
    path = _locate(source, folder)
    if path in seen:
        raise ConfigError(f"{path} extends itself. Let the chain of `extends` end at a profile.")
    table = _read(path)
    table.pop("description", None)
    version = table.pop("version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise ConfigError(
            f"{path} has version {version!r}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade mimo-reader."
        )
    if "extends" not in table:
        return table
    return merge(resolve(str(table.pop("extends")), path.parent, (*seen, path)), table)


def merge(base: Table, changes: Table) -> Table:
    """Return `base` with `changes` laid over it, table by table."""
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def plain_key(key: str) -> str:
    """Letter case, spaces around a key, and a hyphen for an underscore make no difference."""
    return key.strip().lower().replace("-", "_")


def _locate(source: str | Path, folder: Path) -> Path:
    names = {path.stem: path for path in _PROFILES.glob("*.toml")}
    name = str(source).strip().lower().replace("_", "-")
    if isinstance(source, str) and name in names:
        return names[name]
    try:
        path = folder / Path(source).expanduser()
        if path.is_file():
            return path.resolve()
    except (OSError, RuntimeError):
        pass  # A name that no file can have is reported like any other missing file.
    raise ConfigError(
        f"{str(source)!r} is neither a file nor a profile. Profiles: {', '.join(profiles())}."
    )


def _read(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"{path} is over 1 MiB, so it is no configuration. Give a TOML file.")
    table = _plain_keys(_parse(decode_text(data, path), path), path)
    if not table:
        raise ConfigError(f'{path} holds no settings. Start it with: extends = "sim-lab"')
    return table


def _parse(text: str, path: Path) -> Table:
    """Parse TOML, allowing bare values such as `915 MHz` and a word processor's quotes."""
    lenient = "\n".join(map(_quote_bare_value, text.translate(_CURLY_QUOTES).split("\n")))
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(lenient)
    except (ValueError, RecursionError) as error:
        raise ConfigError(
            f"{path} is not valid TOML: {error}. Each line is a [section] or key = value."
        ) from None


def _quote_bare_value(line: str) -> str:
    match = _ASSIGNMENT.fullmatch(line) if len(line) < 1000 else None
    return match[1] + json.dumps(match[2], ensure_ascii=False) if match else line


def _plain_keys(table: Table, path: Path) -> Table:
    plain: Table = {}
    for key, value in table.items():
        if plain_key(key) in plain:
            raise ConfigError(f"{path} gives {plain_key(key)} twice. Keep one of them.")
        plain[plain_key(key)] = _plain_keys(value, path) if isinstance(value, dict) else value
    return plain
