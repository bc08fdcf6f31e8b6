"""What a confirmation page has shown. Its form carries this back, to be compared with the log."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from django.core import signing

_SALT = "cs_webhooks.counted"


@dataclass(frozen=True)
class Counted:
    #: The deliveries that the action would affect.
    ids: set[int]
    #: The warnings on the page, by any name. Each has the deliveries that it counts, if it counts.
    warnings: dict[str, set[int]] = field(default_factory=dict)

    def warns_of_more_than(self, agreed: "Counted") -> bool:
        """Whether there is a new warning, or an old one applies to more of what was agreed to."""
        newcomers = self.ids - agreed.ids
        return any(
            name not in agreed.warnings or ids - newcomers - agreed.warnings[name]
            for name, ids in self.warnings.items()
        )

    def encode(self) -> str:
        warnings = {name: _list_steps(ids) for name, ids in self.warnings.items()}
        return signing.dumps([_list_steps(self.ids), warnings], salt=_SALT, compress=True)

    @classmethod
    def decode(cls, text: str) -> "Counted | None":
        try:
            steps, warnings = signing.loads(text, salt=_SALT)
        except signing.BadSignature:
            return None
        return cls(
            set(accumulate(steps)), {name: set(accumulate(each)) for name, each in warnings.items()}
        )


def _list_steps(ids: Iterable[int]) -> list[int]:
    """The steps between ids compress so well that a million of them fit in a form."""
    return [later - earlier for earlier, later in pairwise([0, *sorted(ids)])]
