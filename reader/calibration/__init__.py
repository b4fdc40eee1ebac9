"""Measure, store and apply the ratios of a radio's chain gains. See docs/doctor.md."""
