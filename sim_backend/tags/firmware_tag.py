"""The reference tag's own C code, compiled for this computer, as a tag in the simulator."""

import ctypes
import os
import shlex
import subprocess
import tempfile
import zlib
from pathlib import Path

import numpy as np

from dsp.arrays import Bits, Integers, Real
from dsp.beacon.discovery_messages import EPC_BYTES
from dsp.beacon.interfaces import layouts
from dsp.beacon.layout import Layout
from dsp.beacon.tag_constants import tag_constants
from dsp.linecode.demodulator import render
from hw_configs import Config
from hw_configs.firmware import CORE_FOLDER, HEADER_NAME, core_version, tag_header
from hw_configs.timing import frame_timing, interface_choices
from sim_backend.tags.detector import EnvelopeDetector
from sim_backend.tags.traits import draw_traits, made_up_epc, made_up_payloads

_TICKS_PER_SAMPLE = 62.5  # as on an RP2040 at 2 MS/s
_SHORTEST_CHIP_TICKS = 125  # two samples, as for the tags that are written in Python
_FIRST_TICK = 2**32 - 2**20  # so that even a short run sees the timer wrap
_NO_NUMBER = 0xFF
_SPARE_EDGES = 2**14  # for those that the core gives ahead of time

_Source = ctypes.CFUNCTYPE(None, ctypes.c_uint16, ctypes.c_void_p)


class BuildError(RuntimeError):
    """The firmware did not compile. The message holds what the compiler said."""


class Firmware:
    """The core in `folder`, compiled by $CC for one configuration. Many tags can share it.

    Where only air interface 1 fits the configuration, the core in its `version1` is taken.
    """

    def __init__(self, config: Config, folder: str | Path = CORE_FOLDER) -> None:
        self.layout = Layout.fit(**frame_timing(config))
        versions = [one.version for one in layouts(self.layout, **interface_choices(config))]
        rate_hz = config.radio.sample_rate_hz
        timer_hz = round(_TICKS_PER_SAMPLE * rate_hz)
        self.ticks_per_sample = timer_hz / rate_hz
        header = tag_header(rate_hz, tag_constants(self.layout))
        self.library = library = _build(_core(Path(folder), versions), header, timer_hz)
        pointer, size, time = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint32
        library.host_size.restype = library.host_run.restype = size
        library.host_number.restype = ctypes.c_uint8
        library.host_init.argtypes = [pointer, ctypes.c_char_p, ctypes.c_uint8, _Source, time, time]
        library.host_run.argtypes = [pointer, pointer, size, time, pointer, pointer, size]


class FirmwareTag:
    """The firmware behind a simulated detector and switch. The arguments are a BeaconTag's."""

    def __init__(
        self,
        number: int | None,
        firmware: Firmware,
        *,
        key: bytes = b"",
        epc: bytes | None = None,
        delay_samples: float = 0.0,
        clock_error: float = 0.0,
        sensitivity_w: float = 0.0,
    ) -> None:
        self.epc = epc or made_up_epc(key)
        if len(self.epc) != EPC_BYTES:
            raise ValueError(f"An EPC has {EPC_BYTES} bytes, not {len(self.epc)}.")
        self.silent = False  # set it to take the tag out of the room
        self._library, self._layout = firmware.library, firmware.layout
        self._key, self._delay = key, delay_samples
        self._rate = firmware.ticks_per_sample * (1 + clock_error)
        self._detector = EnvelopeDetector.for_beacon(
            firmware.layout.beacon_chip_samples, sensitivity_w
        )
        self._memory = (ctypes.c_uint64 * (self._library.host_size() // 8 + 1))()
        self._source = _Source(self._fill_payload)  # kept, for the C code holds no reference
        self._origin: int | None = None  # the sample at which the tag was switched on
        # The switch's last edge, and those to come.
        self._edges, self._states = np.full(1, -np.inf), np.zeros(1, np.uint8)
        first_number = _NO_NUMBER if number is None else number
        noise = zlib.crc32(key)  # as a board draws from its ring oscillator
        self._library.host_init(
            self._memory, self.epc, first_number, self._source, _FIRST_TICK, noise
        )

    @property
    def number(self) -> int | None:
        """The tag's number, or None while it has none."""
        number = self._library.host_number(self._memory)
        return None if number == _NO_NUMBER else number

    def payload(self, sequence: int) -> bytes:
        """Return the payload of the packet with this sequence number. Override it for your own."""
        size = self._layout.payload_bytes
        return made_up_payloads(self._key, self.number or 0, [sequence], size)[0]

    def reflect(self, power_w: Real, start: int) -> Real:
        """See `sim_backend.world.world.Tag`."""
        if self._origin is None:
            self._origin = start
        first, count = start - self._origin, len(power_w)
        rises = self._detector.edges(power_w)[0][: 0 if self.silent else None]
        times, states = self._run(rises + first, first + count, count)
        # An edge that is given late is made as soon as those before it are.
        edges = np.maximum.accumulate(np.concatenate((self._edges, times + self._delay)))
        states = np.concatenate((self._states, states))
        shares = np.empty(count, np.float32)
        render(states, np.append(edges - first, np.inf), shares)
        last = np.searchsorted(edges, first + count, "right") - 1
        self._edges, self._states = edges[last:], states[last:]
        return shares * (not self.silent)

    def _run(self, rises: Integers, end: int, count: int) -> tuple[Real, Bits]:
        """Run the C code up to sample `end`. Return its edges, in samples, and their states."""
        ticks = ((rises * self._rate).astype(np.int64) + _FIRST_TICK).astype(np.uint32)
        elapsed = int(end * self._rate)
        now = (elapsed + _FIRST_TICK) % 2**32
        times = np.empty(2 * count + _SPARE_EDGES, np.uint32)
        states = np.empty(len(times), np.uint8)
        given = self._library.host_run(
            self._memory, ticks.ctypes.data, len(ticks), now,
            times.ctypes.data, states.ctypes.data, len(times),
        )  # fmt: skip
        if given > len(times):
            raise RuntimeError(f"The firmware moved its switch {given} times in {count} samples.")
        ahead = (times[:given] - np.uint32(now)).view(np.int32).astype(float)
        return (elapsed + ahead) / self._rate, states[:given]

    def _fill_payload(self, sequence: int, address: int) -> None:
        size = self._layout.payload_bytes
        ctypes.memmove(address, self.payload(sequence).ljust(size, b"\0"), size)


def firmware_tags(
    config: Config, rng: np.random.Generator, folder: str | Path = CORE_FOLDER
) -> list[FirmwareTag]:
    """Return the configuration's tags, running the core in `folder`. Raises BuildError."""
    firmware = Firmware(config, folder)
    return [FirmwareTag(firmware=firmware, **traits) for traits in draw_traits(config, rng)]


def _core(folder: Path, versions: list[int]) -> Path:
    """Return the folder of a core that speaks one of `versions`."""
    if not any(folder.glob("*.c")):
        raise BuildError(f"{folder} has no C files. Give the folder that holds tag.c.")
    for candidate in (folder, folder / "version1"):
        if core_version(candidate) in versions:
            return candidate
    raise BuildError(
        f"The firmware in {folder} does not speak air interface {versions[0]}, the only one in "
        "this configuration. Get its sources with `mimo-reader configs NAME --tag-source NEW`."
    )


def _build(folder: Path, header: str, timer_hz: int) -> ctypes.CDLL:
    sources = sorted(folder.resolve().glob("*.c"))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        config, library = Path(name, HEADER_NAME), Path(name, "tag.so")
        config.write_text(header)
        compiler = shlex.split(os.environ.get("CC") or "cc")
        # -include comes first, and its guard then shuts out any header that `folder` holds.
        command = [
            *compiler, "-std=c99", "-O1", "-shared", "-fPIC", f"-DTAG_TIMER_HZ={timer_hz}u",
            f"-DTAG_SHORTEST_CHIP_TICKS={_SHORTEST_CHIP_TICKS}",
            "-include", config, "-I", name, "-I", folder.resolve(), "-o", library,
            *sources, CORE_FOLDER / "host" / "host.c",
        ]  # fmt: skip
        try:
            done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        except OSError:
            raise BuildError(
                f"No C compiler runs as {compiler[0]!r}. Install gcc or clang, or name one in CC."
            ) from None
        if done.returncode:
            raise BuildError(f"The firmware in {folder} does not compile:\n{done.stderr}")
        return ctypes.CDLL(str(library))
