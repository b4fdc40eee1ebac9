"""The EPC Gen2 air interface."""
