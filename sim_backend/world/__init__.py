"""Propagation and the radio's front end, at sample level."""
