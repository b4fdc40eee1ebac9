"""The driver. It sends one sample for each that it receives, a fixed lead ahead.

So the far end's clock paces both streams: a radio's, or a simulator's that has none. The far end
repeats nothing, and falls silent with the reader however that ends.
"""

import time
from collections import deque
from contextlib import ExitStack, suppress

import numpy as np
import zmq

from dsp.arrays import Complex
from hw_configs import Config
from hw_configs.endpoints import stream_endpoints
from hw_configs.regions import check_region
from reader.errors import RadioError
from reader.radios.contract import Abilities, Capture, Radio, check_count, checked_frame, is_clipped
from reader.radios.zmq_stream.continuity import Continuity, Piece
from reader.radios.zmq_stream.wire import WireError, parse_message
from reader.sockets import Link

_LEAST_LEAD = 16384  # samples; a flowgraph holds some back
_MOST_LEAD_BYTES = 256 << 20
_CHUNKS_PER_LEAD = 8
_RECEIVE_DEPTH = 256  # messages
_LINGER_S = 0.2
_STALL_S = 1.0


def open_stream(config: Config, uri: str) -> Radio:
    """Return the radio at `uri`, which is `RECEIVE` or `RECEIVE,TRANSMIT`. It is still silent."""
    check_region(config, keeps_dwell=False)  # only the flowgraph could retune
    return StreamRadio(config, *stream_endpoints(uri))


class StreamRadio(Radio):
    """Connects to a ZMQ sink at `receive`, and binds `transmit` for a ZMQ PULL Source."""

    def __init__(self, config: Config, receive: str, transmit: str) -> None:
        channels, rate_hz = config.radio.antennas, config.radio.sample_rate_hz
        self._settings, self._receive_address = config.stream, receive
        wanted = round(config.stream.lead_s * rate_hz)
        self._lead = min(max(wanted, _LEAST_LEAD), _MOST_LEAD_BYTES // (8 * channels))
        self._chunk = self._lead // _CHUNKS_PER_LEAD
        self.abilities = Abilities(channels, rate_hz, (47e6, 6e9), self._lead / rate_hz)
        self._continuity = Continuity(config.radio)
        self._frames: deque[Complex] = deque()  # (samples, channels); the first is being sent
        self._position = 0  # in the first frame
        self._owed = self._lead  # samples that are due to be sent
        self._pieces: deque[Piece] = deque()
        self._now = self._captures = 0
        self._sent_s: float | None = None  # when the far end last took samples
        self._closed = self._stalled = False
        self._links = ExitStack()
        self._in: Link | None = None
        self._out = Link(zmq.PUSH, transmit, bind=True, depth=4 * _CHUNKS_PER_LEAD)
        self._links.callback(self._out.close, _LINGER_S)

    def transmit(self, frame: Complex) -> None:
        self._check_open()
        self._frames.append(checked_frame(frame, self.abilities.channels).T.copy())

    def capture(self, count: int) -> Capture:
        self._check_open()
        check_count(count)
        samples = np.empty((self.abilities.channels, count), np.complex64)
        done, lost, start = 0, False, self._now
        while done < count:
            piece, gap = self._next_piece()
            taken = min(piece.shape[1], count - done)
            if taken < piece.shape[1]:
                self._pieces.appendleft(Piece(piece[:, taken:], None))
            if gap is not None:
                lost, start = True, start + (0 if done else gap)
                self._now += gap
                self._owed += min(gap, self._lead)
            samples[:, done : done + taken] = piece[:, :taken]
            done, self._now, self._owed = done + taken, self._now + taken, self._owed + taken
            self._feed()
        self._captures += 1
        time_s = start / self.abilities.sample_rate_hz
        stalled, self._stalled = self._stalled, False
        return Capture(samples, self._captures - 1, time_s, lost, is_clipped(samples), stalled)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        with self._links, suppress(zmq.Again):
            if self._frames:  # a DAC that runs dry may hold its last sample
                silence = bytes(8 * self.abilities.channels * self._chunk)
                self._out.socket.send(silence, zmq.NOBLOCK)

    def _next_piece(self) -> Piece:
        timeout_s = self._settings.timeout_s
        began_s, nudged = time.monotonic(), False
        while not self._pieces:
            link = self._in or self._connect()
            self._feed()
            if self._receive(link):
                continue
            waited_s = time.monotonic() - began_s
            if waited_s > timeout_s:
                raise RadioError(
                    f"No samples came from {link.address} for {timeout_s:g} s. Start the flowgraph "
                    f"or `mimo-reader serve`. Its ZMQ {self._settings.sink.upper()} Sink must bind "
                    f"there, and its ZMQ PULL Source connect to {self._out.address}."
                )
            self._stalled |= self._now > 0 and waited_s > min(_STALL_S, timeout_s / 2)
            if waited_s > timeout_s / 2 and not nudged:
                # A far end that only answers, and has lost some unseen, is waiting for more.
                self._owed, nudged = max(self._owed, self._lead), True
            writing = [self._out.socket] if self._owed >= self._chunk else []
            zmq.select([link.socket], writing, [], min(0.1, timeout_s / 4))
        return self._pieces.popleft()

    def _connect(self) -> Link:
        # Not before the first capture, or a radio's samples would pile up and grow stale.
        kind = zmq.SUB if self._settings.sink == "pub" else zmq.PULL
        self._in = Link(kind, self._receive_address, bind=False, depth=_RECEIVE_DEPTH)
        self._links.callback(self._in.close)
        return self._in

    def _receive(self, link: Link) -> bool:
        """Take in one message, if there is one. Returns whether it held samples."""
        try:
            # A PUB sink's key comes in a frame before the samples.
            data = link.socket.recv_multipart(zmq.NOBLOCK, copy=False)[-1].buffer
            message = parse_message(data, self.abilities.channels)
        except zmq.Again:
            return False
        except WireError as error:
            raise RadioError(
                f"A message from {link.address} is no stream of samples: {error}. Give the ZMQ "
                f"Sink the type complex and the vector length {self.abilities.channels}."
            ) from None
        if message.samples.size:
            self._pieces += self._continuity.pieces(message)
        return bool(self._pieces)

    def _feed(self) -> None:
        """Send what is due, as far as the far end takes it."""
        now_s, socket = time.monotonic(), self._out.socket
        while self._owed >= self._chunk and socket.poll(0, zmq.POLLOUT):
            with suppress(zmq.Again):
                socket.send(self._next_chunk().data, zmq.NOBLOCK, copy=False)
            self._owed, self._sent_s = self._owed - self._chunk, now_s
        if self._owed < self._chunk or self._sent_s is None or not self._now:
            self._sent_s = now_s
            return
        self._owed = min(self._owed, self._lead)  # their time has passed
        if now_s - self._sent_s > self._settings.timeout_s:
            raise RadioError(
                f"Nothing has taken the transmit stream for {self._settings.timeout_s:g} s. "
                f"Connect the flowgraph's ZMQ PULL Source to {self._out.address}."
            )

    def _next_chunk(self) -> Complex:
        chunk = np.zeros((self._chunk, self.abilities.channels), "<c8")
        done = 0
        while self._frames and done < len(chunk):
            if self._position == len(self._frames[0]):
                self._position = 0
                if len(self._frames) > 1:
                    self._frames.popleft()
            part = self._frames[0][self._position : self._position + len(chunk) - done]
            chunk[done : done + len(part)] = part
            done, self._position = done + len(part), self._position + len(part)
        return chunk

    def _check_open(self) -> None:
        if self._closed:
            raise RadioError("The radio is closed. Open a new one.")
