"""The reference tag's firmware: its C sources, and the header that configures them."""

from hw_configs.firmware.header import CORE_FOLDER, HEADER_NAME, tag_header

__all__ = ["CORE_FOLDER", "HEADER_NAME", "tag_header"]
