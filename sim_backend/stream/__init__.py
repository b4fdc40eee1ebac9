"""The simulated world, behind ZeroMQ sockets like a GNU Radio flowgraph's."""

from sim_backend.stream.server import StreamServer

__all__ = ["StreamServer"]
