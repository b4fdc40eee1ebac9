"""Find out why nothing is read. See docs/doctor.md."""

from reader.doctor.examination import examine
from reader.doctor.findings import Finding, Verdict

__all__ = ["Finding", "Verdict", "examine"]
