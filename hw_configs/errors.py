"""The error that a bad configuration raises."""


class ConfigError(ValueError):
    """A setting cannot be used. The message names the key and what is allowed."""
