"""Pilots, tag preambles and channel estimation."""
