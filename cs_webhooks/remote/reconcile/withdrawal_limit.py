"""The guard that keeps `--all` from emptying an index because of a wrong token or branch."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..http import RemoteError
from .classifier import Decision, Verdict


@dataclass
class WithdrawalCount:
    """How many places the log believes to be online, and how many of them would be withdrawn."""

    online: int = 0
    withdrawn: int = 0

    def add(self, online_locales: Iterable[str], verdicts: Sequence[Verdict]) -> None:
        stored = [verdict.change for verdict in verdicts if verdict.decision is Decision.TO_STORE]
        withdrawals = [change for change in stored if not change.online]
        for locale in online_locales:
            self.online += 1
            if any(change.scope.concerns(locale=locale) for change in withdrawals):
                self.withdrawn += 1

    def refuse_more_than_half(self) -> None:
        if self.withdrawn > self.online / 2:
            raise RemoteError(
                f"This would unpublish {self.withdrawn} of the {self.online} that the log believes "
                "to be online, so nothing was stored. Check DELIVERY_TOKENS and BRANCH, or pass "
                "--force."
            )
