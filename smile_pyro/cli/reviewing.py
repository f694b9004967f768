"""What the flags ask of the review, and how it stands."""

from argparse import Namespace
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from smile_pyro.review.settled import OPEN

if TYPE_CHECKING:
    from smile_pyro.results.result import Result


@dataclass(frozen=True)
class Plan:
    """The flags of the review, with their defaults."""

    precision: float = 0.95
    confidence: float = 0.9
    order: str = "probability"
    audit: int | None = None

    @classmethod
    def of(cls, options: Namespace) -> "Plan":
        """Read the flags."""
        return cls(options.precision or cls.precision, options.confidence, options.order, options.audit)

    @property
    def guarantee(self) -> dict[str, Any]:
        """The arguments of whatever gives a guarantee."""
        return {"precision": self.precision, "confidence": self.confidence}

    @property
    def sheet(self) -> dict[str, Any]:
        """The arguments of a review sheet."""
        return self.guarantee | {"order": self.order, "audit": self.audit}


DEFAULT_PLAN = Plan()


def describe_review(result: "Result", plan: Plan) -> str:
    """The guarantee, the share of the codes and of their use that is settled, and what to audit."""
    from smile_pyro.review.advice import audit_advice  # These load torch.
    from smile_pyro.review.guarantee import certify
    from smile_pyro.review.outcomes import progress_table
    from smile_pyro.review.proposals import open_proposals

    data, table = result.data, open_proposals(result)
    promise = certify(data, table, **plan.guarantee)
    progress = progress_table(data, promise)
    parts = ", ".join(
        f"{number:,} {name}" for name, number in progress["codes"].items() if number and name != "settled"
    )
    shares = progress.loc["settled"].drop("codes")
    settled = " and ".join(
        f"{_floor(share)} of {noun}" for share, noun in zip(shares, ("the codes", "their use"), strict=False)
    )
    sentences = [f"Settled: {settled} ({parts})."]
    if len(data.audits) and len(table):
        sentences.append(str(promise))
    sentences.append(audit_advice(data, table, promise, plan.audit)[1])
    if progress["codes"][OPEN]:
        sentences.append(
            "Once the sheet has decisions, repeat the command with another --out, and with --review for each "
            "sheet so far."
        )
    return " ".join(filter(None, sentences))


def _floor(share: float) -> str:
    """Round down, so that 100% means all."""
    return f"{int(100 * share + 1e-9)}%"
