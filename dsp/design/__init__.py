"""Precoder and detector design, cancellation and scheduling."""
