"""Fetching the entries that are about to be stored, as the Delivery API has them.

The Sync API lists a file field as a bare uid, where a webhook and the Delivery API have an object.
An entry that cannot be fetched keeps the listed form, so that its change is stored all the same.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from ..delivery_api import ENTRIES_PER_REQUEST, DeliveryClient, NotInStack
from ..http import RemoteError
from ..progress import OnProgress
from .entries import batches
from .scratch import Scratch
from .sync_changes import Change

# Each failure may have taken minutes of retries.
_MAX_FAILURES_IN_A_ROW = 3
_MAX_NOTES = 20


class EntryFetcher:
    def __init__(self, client: DeliveryClient, scratch: Scratch) -> None:
        self._client = client
        self._scratch = scratch
        #: For each cause, how many entries keep the listed form.
        self._unfetched: Counter[str] = Counter()
        self._failures_in_a_row: list[str] = []

    def fetch_planned(self, on_progress: OnProgress) -> None:
        """Replace the listed data of each planned publish of an entry."""
        done = 0
        publishes = self._scratch.planned_entry_publishes()
        for _, group in groupby(publishes, lambda each: (each.content_type, each.locale)):
            for batch in batches(group, ENTRIES_PER_REQUEST):
                self._fetch(batch)
                done += len(batch)
                on_progress("Fetching", done, None)

    @property
    def unfetched_count(self) -> int:
        return self._unfetched.total()

    @property
    def notes(self) -> list[str]:
        return [
            f"{count} stored as the Sync API lists them, with file fields as uids. {cause}"
            for cause, count in self._unfetched.most_common(_MAX_NOTES)
        ]

    def _fetch(self, publishes: Sequence[Change]) -> None:
        """The publishes have one content type and one locale."""
        if len(self._failures_in_a_row) >= _MAX_FAILURES_IN_A_ROW:
            self._unfetched[self._failures_in_a_row[-1]] += len(publishes)
            return
        first = publishes[0]
        uids = [publish.uid for publish in publishes]
        try:
            found = self._client.published_entries(first.content_type, uids, first.locale or None)
        except (RemoteError, ValueError) as error:
            self._unfetched[str(error)] += len(publishes)
            if not isinstance(error, NotInStack):
                self._failures_in_a_row.append(str(error))
            return
        self._failures_in_a_row.clear()
        for publish in publishes:
            if publish.uid not in found:
                self._unfetched["The Delivery API does not have them."] += 1
            elif not publish.agrees_with_answer(found[publish.uid]):
                self._unfetched["The Delivery API has another version."] += 1
            else:
                self._scratch.replace_data(publish, found[publish.uid])
