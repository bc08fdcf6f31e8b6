"""The `LOCALES` setting: a stack's locales, and which one shows where another is not published."""

from dataclasses import dataclass, field
from typing import Any

from . import validation as read
from .validation import BadSetting

LocalesSetting = tuple[str, ...] | dict[str, str | None]


def read_locales(value: Any) -> LocalesSetting:
    """Check the types only. `Locales.mistake` has the rest, which must not stop receiving."""
    if value is None:
        return ()
    if isinstance(value, dict):
        return {read.text(code): read.optional_text(fallback) for code, fallback in value.items()}
    if isinstance(value, list | tuple):
        return tuple(filter(None, map(read.optional_text, value)))
    raise BadSetting(
        "E004",
        f"must be a list or a dict, not {type(value).__name__}",
        'Write ["en-us", "fr-fr"], or {"en-us": None, "fr-fr": "en-us"}.',
    )


@dataclass(frozen=True)
class Locales:
    """An endpoint's `LOCALES` and `MASTER_LOCALE` together."""

    master: str | None = None
    #: Each locale's fallback, which is None for the master. Empty without `LOCALES`.
    fallbacks: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def from_settings(cls, setting: LocalesSetting, master: str | None) -> "Locales":
        if not setting:
            return cls(master)
        if isinstance(setting, tuple):
            fallbacks: dict[str, str | None] = dict.fromkeys(setting, master)
            if master:
                fallbacks[master] = None
            return cls(master, fallbacks)
        without_fallback = [code for code, fallback in setting.items() if fallback is None]
        if master is None and len(without_fallback) == 1:
            master = without_fallback[0]
        return cls(master, setting)

    @property
    def mistake(self) -> str | None:
        """What is wrong with `LOCALES`, as the end of a sentence that begins with its name."""
        if not self.fallbacks:
            return None
        if self.master is None:
            return "does not say which locale is the master"
        if self.fallbacks.get(self.master, self.master) is not None:
            return f"does not have None for the MASTER_LOCALE {self.master!r}"
        for code, fallback in self.fallbacks.items():
            if fallback is not None and fallback not in self.fallbacks:
                return f"has {code!r} fall back to {fallback!r}, which it does not list"
        for code in self.fallbacks:
            if self.master not in self._follow_fallbacks(code):
                return f"has no way from {code!r} to the master locale {self.master!r}"
        return None

    def chain(self, code: str) -> list[str]:
        """The locales that the Delivery API tries in turn: this one, its fallback, the master."""
        tried = (code, self.fallbacks.get(code), self.master)
        return [each for each in dict.fromkeys(tried) if each]

    def falling_back_on(self, code: str) -> list[str]:
        """The locales whose fallbacks lead to this one."""
        return [each for each in self.fallbacks if code in self._follow_fallbacks(each)[1:]]

    def _follow_fallbacks(self, code: str) -> list[str]:
        passed = [code]
        fallback = self.fallbacks.get(code)
        while fallback and fallback not in passed:
            passed.append(fallback)
            fallback = self.fallbacks.get(fallback)
        return passed
