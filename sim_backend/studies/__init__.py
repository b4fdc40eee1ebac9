"""Monte Carlo studies on the block model: estimate, design, and rate on the true channels."""

from sim_backend.studies.block import block_sinr
from sim_backend.studies.cases import Case, grid, make_case
from sim_backend.studies.claims import check_claims
from sim_backend.studies.paper_studies import paper_studies
from sim_backend.studies.request import Sweep, read_sweep
from sim_backend.studies.runner import Outcome, run_study
from sim_backend.studies.store import StudyFolder

__all__ = [
    "Case",
    "Outcome",
    "StudyFolder",
    "Sweep",
    "block_sinr",
    "check_claims",
    "grid",
    "make_case",
    "paper_studies",
    "read_sweep",
    "run_study",
]
