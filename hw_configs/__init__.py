"""The validated configuration, its profiles and the limits of boards and regions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hw_configs.errors import ConfigError

if TYPE_CHECKING:
    from hw_configs.load import Config, load_config, override, profiles, with_scheme

__all__ = ["Config", "ConfigError", "load_config", "override", "profiles", "with_scheme"]


def __getattr__(name: str) -> Any:
    # Loading on first use keeps pydantic out of `mimo-reader --help`.
    if name not in __all__:
        raise AttributeError(f"module 'hw_configs' has no attribute {name!r}")
    return getattr(import_module("hw_configs.load"), name)
