"""The FM0 and Miller line codes, their demodulator and the CRCs."""

from dsp.linecode.codes import LineCode
from dsp.linecode.crc import crc5, crc16, crc16_bytes
from dsp.linecode.demodulator import Burst, demodulate, render

__all__ = ["Burst", "LineCode", "crc5", "crc16", "crc16_bytes", "demodulate", "render"]
