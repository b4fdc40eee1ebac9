"""Simulated tags."""
