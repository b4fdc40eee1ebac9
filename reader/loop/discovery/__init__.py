"""Ask programmable tags for their EPCs, and give them their numbers."""

from reader.loop.discovery.numbers import number_tags

__all__ = ["number_tags"]
