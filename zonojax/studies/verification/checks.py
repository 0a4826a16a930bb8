"""The findings of a verification."""

from typing import NamedTuple

from zonojax.wording import format_table


class Check(NamedTuple):
    """One comparison. `passed` is None for a figure that is only reported."""

    name: str
    finding: str
    passed: bool | None


def at_most(name: str, what: str, worst: float, limit: float) -> Check:
    """The check that a figure keeps its limit. The finding is `what` and the figure."""
    return Check(name, f"{what} {worst:.1e}", bool(worst <= limit))


class Verification(NamedTuple):
    """Each method's checks against the exact path. Print it for the table."""

    checks: dict[str, list[Check]]

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(
            check.passed in (True, None) for checks in self.checks.values() for check in checks
        )

    def __repr__(self) -> str:
        words = {True: "ok", False: "FAILED", None: "-"}
        rows = [
            {
                "method": method,
                "check": check.name,
                "result": words[check.passed],
                "finding": check.finding,
            }
            for method, checks in self.checks.items()
            for check in checks
        ]
        ending = f"The batched run and the exact solvers {'agree' if self.passed else 'DIFFER'}."
        return f"{format_table(rows, text_columns=4)}\n\n{ending}"
