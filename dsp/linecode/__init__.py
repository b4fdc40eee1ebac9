"""The FM0 and Miller line codes, their demodulator and the CRCs."""
