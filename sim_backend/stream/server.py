"""Answer each transmitted sample with a received one."""

import math
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import numpy as np
import zmq

from dsp.arrays import Complex
from hw_configs import Config, ConfigError
from hw_configs.endpoints import LOOPBACK, endpoint
from sim_backend.world.world import World

_USUAL_BLOCK_S = 0.01  # the block that a loss probability refers to, unless one is configured
_LONGEST_LOSS = 4096
_LARGEST_MESSAGE = 64 << 20
_PIECE = 1 << 16  # samples that are simulated at once
_POLL_MS = 100
_ABSENT_POLLS = 20  # after which the reader has gone, and what it left is stale


class StreamServer:
    """Stands where a flowgraph with a USRP would: a ZMQ PULL Source, the room, a ZMQ PUSH Sink.

    Its time moves only as samples arrive. Like UHD it tags the first sample, and the first after
    each loss, with `rx_time`, `rx_rate` and `rx_freq`.

    Args:
        receive: Where to bind the stream that the reader receives. Port 0 picks a free one.
        transmit: Where the reader will bind its own. By default a free port on loopback, the next
            one if `receive` names a port.

    Attributes:
        uri: What to give the reader as `--uri`.
        world: The truth, for tests.
        refused: Messages that were not whole, finite samples of all channels.
    """

    def __init__(
        self,
        config: Config,
        rng: np.random.Generator,
        receive: str = "0",
        transmit: str | None = None,
    ) -> None:
        world_rng, self._rng = rng.spawn(2)
        self.world = World(config, world_rng)
        self.refused = 0
        self._radio = radio = config.radio
        block = config.frame.block_samples or _USUAL_BLOCK_S * radio.sample_rate_hz
        self._loss_rate = -math.log1p(-min(config.frontend.loss_probability, 0.999)) / block
        self._loss = self._draw_loss(0)
        self._items, self._tag_next = 0, True
        self._context = zmq.Context()
        self._context.linger, self._context.maxmsgsize = 0, _LARGEST_MESSAGE
        try:
            self._open(endpoint(receive, bind=True), transmit)
        except BaseException:
            self.close()
            raise

    def serve(self, stopped: Callable[[], bool]) -> None:
        """Answer until `stopped()`, which is asked ten times a second or more."""
        while not stopped():
            if not self._in.poll(_POLL_MS):
                continue
            data, channels = self._in.recv_multipart()[-1], self._radio.antennas
            if len(data) % (8 * channels) or not np.isfinite(np.frombuffer(data, "<f4")).all():
                self.refused += 1
                continue
            items = np.frombuffer(data, "<c8").reshape(-1, channels)
            for start in range(0, len(items), _PIECE):
                sent = np.clip(items[start : start + _PIECE].view("<f4"), -1, 1).view("<c8")
                for message in self._exchange(sent):
                    self._send(message, stopped)

    def close(self) -> None:
        """Let go of the sockets."""
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(self, receive: str, transmit: str | None) -> None:
        self._out, self._in = self._context.socket(zmq.PUSH), self._context.socket(zmq.PULL)
        try:
            self._out.bind(receive)
            bound = self._out.getsockopt_string(zmq.LAST_ENDPOINT)
            if transmit is None and receive.startswith("tcp") and not receive.endswith("*"):
                transmit = str(int(receive.rpartition(":")[2]) + 1)
            transmit = endpoint(transmit or _free_port(), bind=False)
            self._in.connect(transmit)
        except zmq.ZMQError as error:
            raise ConfigError(f"Cannot serve on {receive}: {error}. Choose a free port.") from None
        self.uri = f"{bound},{transmit}"

    def _exchange(self, items: Complex) -> list[bytes]:
        """Return the messages that answer `items`, (n, channels), less what is lost."""
        now = self.world.samples
        received = self.world.exchange(items.T).T
        messages = []
        while len(received):
            lost_from, lost_until = self._loss
            if now < lost_from:
                count = int(min(len(received), lost_from - now))
                messages.append(self._header(now) + received[:count].astype("<c8").tobytes())
                self._items += count
            else:
                count, self._tag_next = int(min(len(received), lost_until - now)), True
                if now + count == lost_until:
                    self._loss = self._draw_loss(now + count)
            now, received = now + count, received[count:]
        return messages

    def _draw_loss(self, now: int) -> tuple[float, float]:
        if not self._loss_rate:
            return math.inf, math.inf
        start = now + math.ceil(self._rng.exponential(1 / self._loss_rate))
        return start, start + int(self._rng.integers(1, _LONGEST_LOSS))

    def _header(self, now: int) -> bytes:
        """Return GNU Radio's tag header for a message that starts at the world's sample `now`."""
        values = {}
        if self._tag_next:
            radio = self._radio
            seconds, rest = divmod(now, radio.sample_rate_hz)
            values = {
                b"rx_time": struct.pack(
                    ">BIBQBd", 0x0C, 2, 0x0B, int(seconds), 0x04, rest / radio.sample_rate_hz
                ),
                b"rx_rate": struct.pack(">Bd", 0x04, radio.sample_rate_hz),
                b"rx_freq": struct.pack(">Bd", 0x04, radio.frequency_hz - radio.offset_hz),
            }
        self._tag_next = False
        header = struct.pack("<HBQQ", 0x5FF0, 1, self._items, len(values))
        for key, value in values.items():
            symbol = struct.pack(">BH", 0x02, len(key)) + key
            header += struct.pack("<Q", self._items) + symbol + value + b"\x01"  # no source
        return header

    def _send(self, message: bytes, stopped: Callable[[], bool]) -> None:
        for _ in range(_ABSENT_POLLS):
            if stopped():
                return
            if self._out.poll(_POLL_MS, zmq.POLLOUT):
                with suppress(zmq.Again):
                    self._out.send(message, zmq.NOBLOCK, copy=False)
                    return
        while self._in.poll(0) and not stopped():
            self._in.recv_multipart()


def _free_port() -> str:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return str(probe.getsockname()[1])
