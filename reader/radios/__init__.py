"""The radio contract and its drivers."""
