"""The standard errors that --errors asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from robustcvx.cli.wording import restating
from robustcvx.errors import InputError
from robustcvx.inference.methods import KINDS
from robustcvx.inference.weighting import FREQUENCY, SAMPLING
from robustcvx.report.account import Account, Uncertainty
from robustcvx.tables import Table
from robustcvx.tables.names import suggestion
from robustcvx.tables.numerals import Cells


@dataclass(frozen=True, kw_only=True)
class Errors:
    """The options for standard errors, as they were typed."""

    kind: str
    clusters: Sequence[str]
    weights: str | None
    level: float
    draws: int

    def __post_init__(self) -> None:
        choices = ("auto", "none", *KINDS)
        if self.kind not in choices:
            hint = suggestion(self.kind, choices) or "."
            raise InputError(
                f"--errors cannot be {self.kind!r}{hint} The choices: {', '.join(choices)}"
            )
        if not 0 < self.level < 1:
            raise InputError(f"--level must lie between 0 and 1, as 0.95 does, not {self.level:g}")
        if self.weights not in (None, FREQUENCY, SAMPLING):
            raise InputError(f"--weights-are takes {FREQUENCY} or {SAMPLING}, not {self.weights!r}")
        if len(self.clusters) > 2:
            raise InputError("--cluster can be given once, or twice for two-way clusters")
        if self.kind == "clustered" and not self.clusters:
            raise InputError("--errors clustered needs --cluster COLUMN")
        if self.clusters and self.kind not in ("auto", "clustered", "bootstrap"):
            raise InputError(
                f"--cluster goes with --errors clustered or bootstrap, not {self.kind}"
            )

    @property
    def are_demanded(self) -> bool:
        """Whether it is an error if there are none to be had."""
        return self.kind not in ("auto", "none") or bool(self.clusters)

    def added_to(
        self, account: Account, table: Table | None = None, clusters: Sequence[Cells] = ()
    ) -> Account:
        """The account with its standard errors, or with the reason why it has none."""
        if self.kind == "none" or not account.succeeded:
            return account
        kind = None if self.kind == "auto" else self.kind
        labels = [cells.tolist() for cells in clusters] or None
        try:
            with restating(table):
                found = account.fit.inference(
                    kind, clusters=labels, weights=self.weights, draws=self.draws
                )
                lower, upper = found.confidence_intervals(self.level).T
        except InputError as refusal:
            if self.are_demanded:
                raise
            return replace(account, remarks=[f"No standard errors: {refusal}.", *account.remarks])
        return replace(
            account,
            uncertainty=Uncertainty(found.kind, self.level, found.standard_errors, lower, upper),
            remarks=[f"Standard errors: {found.kind}.", *account.remarks],
        )
