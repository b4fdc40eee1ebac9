"""Lists the Gen2 commands and replies in a recording of any reader."""

from reader.sniffer.events import HeardCommand, HeardReply
from reader.sniffer.sniffer import Sniffer

__all__ = ["HeardCommand", "HeardReply", "Sniffer"]
