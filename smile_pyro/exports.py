"""The files that leave a fit: review sheets and their guarantee, SSSOM, OMOP and the HTML report."""

from smile_pyro.review.decisions import apply_review
from smile_pyro.review.guarantee import guarantee
from smile_pyro.review.omop import write_omop
from smile_pyro.review.outcomes import review_progress
from smile_pyro.review.report import write_report
from smile_pyro.review.sheet import write_review
from smile_pyro.review.sssom import write_sssom

__all__ = [
    "apply_review",
    "guarantee",
    "review_progress",
    "write_omop",
    "write_report",
    "write_review",
    "write_sssom",
]
