"""What one answer of the Delivery API tells about an entry or asset."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from ..events.lookup import dig, first_dict, first_text, integer, several
from ..events.parsing import parse_time
from .states import State

Json = dict[str, Any]


@dataclass(frozen=True, repr=False)
class PublishedAnswer:
    #: None if the API said "not published".
    found: Json | None
    #: The locale that was asked for, and then its fallbacks if those were asked for too.
    #: The empty string stands for a request that named no locale.
    chain: Sequence[str]
    #: The entry without the variant that was asked for. Only needed if `found` lists no variants.
    base: Json | None = None

    @property
    def shown_locale(self) -> str | None:
        """The locale whose publish the answer shows. None if nothing is published."""
        if self.found is None:
            return None
        asked = self.chain[0]
        if not asked:
            return asked
        written_in = first_text(self.found.get("locale"))
        fallback = written_in if written_in in self.chain else None
        return first_text(self._details.get("locale"), fallback) or asked

    @property
    def tried_locales(self) -> Sequence[str]:
        """The locales that the answer tells about. The API stops at the first that is published."""
        shown = self.shown_locale
        if shown is None:
            return self.chain
        if shown not in self.chain:
            # The stack has a fallback that LOCALES lacks, so the rest of the chain is not known.
            return self.chain[:1]
        return self.chain[: self.chain.index(shown) + 1]

    def agrees_with(self, state: State, locale: str) -> bool:
        """Whether `state` is what the answer tells about one of its `tried_locales`."""
        if self.found is None or locale != self.shown_locale:
            return not state.online
        if state.deleted and state.scope.locales:
            # Deleting a translation leaves the locale published, with its fallback's text.
            return first_text(self.found.get("locale")) not in (None, locale)
        return state.agrees_with_answer(self.found)

    @property
    def version(self) -> int | None:
        return integer(dig(self.found, "_version"))

    @property
    def lists_variants(self) -> bool:
        """Contentstack's sources disagree on whether a variant that is asked by uid is listed."""
        return bool(self._variants)

    def has_variant(self, uid: str) -> bool:
        if self.lists_variants or self.found is None or self.base is None:
            return uid in self._variants
        # An empty list of variants may come with the header alone.
        return {**self.found, "publish_details": None} != {**self.base, "publish_details": None}

    def variant_published_at(self, uid: str) -> datetime | None:
        return parse_time(dig(self._variants.get(uid), "time"))

    @property
    def _details(self) -> Json:
        return first_dict(*several(dig(self.found, "publish_details"))) or {}

    @property
    def _variants(self) -> dict[Any, Any]:
        """The variants that were laid over the entry. They may be a dict by uid, or a list."""
        variants = self._details.get("variants")
        if isinstance(variants, dict):
            return variants
        return {first_text(dig(each, "uid"), each): each for each in several(variants)}
