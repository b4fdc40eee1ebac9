"""The validated configuration, its profiles and the limits of boards and regions."""

from hw_configs.documents import profiles
from hw_configs.errors import ConfigError
from hw_configs.load import load_config, override, with_scheme
from hw_configs.model.config import Config

__all__ = ["Config", "ConfigError", "load_config", "override", "profiles", "with_scheme"]
