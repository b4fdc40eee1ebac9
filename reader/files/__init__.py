"""Sample files that other tools wrote, behind one loader."""

from reader.files.loader import open_samples
from reader.files.sample_file import SampleFile

__all__ = ["SampleFile", "open_samples"]
