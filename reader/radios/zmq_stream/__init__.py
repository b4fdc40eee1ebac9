"""A radio at the far end of GNU Radio's ZeroMQ stream blocks. See docs/gnuradio.md."""

from reader.radios.zmq_stream.radio import open_stream

__all__ = ["open_stream"]
