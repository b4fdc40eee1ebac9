"""The precoders of Mishra and Larsson (arXiv 1908.08748), and a bound on what any can reach.

Tag k has a backward channel u_k and a forward channel v_k, the rows of two (M, N) arrays that are
equal when the link is reciprocal. With x_k of unit power, the reader receives

    y = sum_k u_k (v_k^T f) x_k + w,    norm(f)**2 = power_w,    E[w w^H] = noise_w I.
"""

from dsp.design.paper.asymptotic import asymptotic_precoder
from dsp.design.paper.bound import sinr_upper_bound
from dsp.design.paper.closed_form import benchmark_precoder, isotropic_precoder, per_tag_precoder
from dsp.design.paper.iterative import IterativeDesign, iterative_design
from dsp.design.paper.methods import PAPER_METHODS, paper_precoder

__all__ = [
    "PAPER_METHODS",
    "IterativeDesign",
    "asymptotic_precoder",
    "benchmark_precoder",
    "isotropic_precoder",
    "iterative_design",
    "paper_precoder",
    "per_tag_precoder",
    "sinr_upper_bound",
]
