"""One card for each receiver on the Receivers page."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from django.http import HttpRequest
from django.utils.translation import gettext, ngettext

from ...models import CallState
from ...operations.diagnosis import Diagnosis
from ...operations.outages import Outage
from ...operations.receivers import ErrorGroup, ReceiverSummary, capped, reports
from ...operations.waits import Cause, Wait
from ...receivers.catalog import Catalog
from ...receivers.registry import SIGNALS, NoticeSignal, find_names
from ..shared.banners import Banner, build_banner
from ..shared.base import ModelAdmin, log_url
from ..shared.formatting import strip_module
from ..shared.reasons import describe_wait

_FAILING_STATES = (CallState.FAILED, CallState.RETRYING)
# Successes come first, then failures, then the other states.
_STATE_ORDER = tuple(dict.fromkeys((CallState.SUCCEEDED, *_FAILING_STATES, *CallState)))
_MAX_ERROR_GROUPS = 20


class StateCount(NamedTuple):
    state: str
    label: str
    count_text: str
    url: str


class ConnectionGroup(NamedTuple):
    """Signals that share their filters, with those filters written as `connect` takes them."""

    signals: list[str]
    filters: list[str]


class ShownOption(NamedTuple):
    #: As in "concurrency=2".
    written: str
    meaning: str


@dataclass(frozen=True)
class ReceiverCard:
    report: ReceiverSummary
    outage: Outage | None
    warnings: list[Banner]
    #: What the calls in its queue wait for, unless the card says that in another place.
    wait_text: str
    options: list[ShownOption]
    module: str
    connections: list[ConnectionGroup]
    #: False for a receiver of notices alone. A notice is sent at once and stores no call, so its
    #: receiver can be neither paused nor run on past deliveries.
    makes_calls: bool
    counts: list[StateCount]
    #: The log, filtered to the receiver's failures. None if there are none.
    failing_url: str | None
    #: Each group of errors, with the URL of its rows in the log.
    errors: list[tuple[ErrorGroup, str]]
    errors_not_shown: int


def build_cards(
    model_admin: ModelAdmin, request: HttpRequest, diagnosis: Diagnosis
) -> list[ReceiverCard]:
    """Return the cards, with the receivers that need attention first."""
    summaries = reports(diagnosis.catalog)
    cards = [_build_card(model_admin, request, report, diagnosis) for report in summaries]
    return sorted(cards, key=_rank_urgency)


def _build_card(
    model_admin: ModelAdmin, request: HttpRequest, report: ReceiverSummary, diagnosis: Diagnosis
) -> ReceiverCard:
    def rows_url(**filters: str) -> str:
        return log_url(model_admin, receiver=report.name, **filters)

    signals = [SIGNALS.get(connection.signal) for connection in report.connections]
    outage = diagnosis.outages.get(report.name)
    queue = diagnosis.queues.get(report.name)
    return ReceiverCard(
        report=report,
        outage=outage,
        warnings=[
            build_banner(model_admin, request, finding, is_on_log=False)
            for finding in diagnosis.findings
            # The card has a box of its own for an outage.
            if finding.receiver == report.name and finding.code != "receiver_down"
        ],
        wait_text=_describe_queue(queue.wait) if queue else "",
        options=list(dict.fromkeys(_list_options(report.name, diagnosis.catalog))),
        module=report.name.removesuffix(strip_module(report.name)),
        connections=_group_connections(report),
        makes_calls=any(not isinstance(signal, NoticeSignal) for signal in signals),
        counts=[
            StateCount(
                *_label_count(state, report, outage),
                count_text=capped(report.counts[state]),
                url=rows_url(state=state),
            )
            for state in _STATE_ORDER
            if report.counts[state]
        ],
        failing_url=rows_url(state=",".join(_FAILING_STATES)) if _is_failing(report) else None,
        errors=[
            (group, rows_url(error=group.type, place=group.place))
            for group in report.errors[:_MAX_ERROR_GROUPS]
        ],
        errors_not_shown=len(report.errors[_MAX_ERROR_GROUPS:]),
    )


def _label_count(state: str, report: ReceiverSummary, outage: Outage | None) -> tuple[str, str]:
    """Return the state to show, and the words that follow a number of calls, as in "3 Failed"."""
    # A call keeps its state when its gate opens.
    if state == CallState.PAUSED and not report.paused:
        return CallState.THROTTLED, gettext("Left from a pause")
    if state == CallState.RECEIVER_DOWN and not outage:
        return CallState.THROTTLED, gettext("Left from an outage")
    if state == CallState.RECEIVER_DOWN:
        return state, gettext("Waiting for it to recover")
    return state, str(CallState(state).label)


def _describe_queue(wait: Wait) -> str:
    if wait.cause in (Cause.PAUSE, Cause.OUTAGE, Cause.NOT_CONNECTED):
        return ""
    return describe_wait(wait, gettext("This receiver")) + "."


def _list_options(name: str, catalog: Catalog) -> Iterator[ShownOption]:
    """Yield the options that decide when its calls run, whichever process has the receiver."""
    limits = catalog.find_limits(name)
    if count := limits.concurrency:
        text = ngettext(
            "At most %(count)d call runs at a time.",
            "At most %(count)d calls run at a time.",
            count,
        )
        yield ShownOption(f"concurrency={count}", text % {"count": count})
    if limits.rate:
        yield ShownOption(
            f"rate_limit={limits.rate}", gettext("Its calls start at most this often.")
        )
    if limits.batch_size:
        text = gettext("A batch starts when it is full, or after %(seconds)g s.")
        yield ShownOption(f"batch_size={limits.batch_size}", text % {"seconds": limits.batch_wait})
    receivers = [receiver for receiver in catalog.list_receivers() if receiver.name == name]
    for options in (options for receiver in receivers for options in receiver.options):
        if options.after:
            names = ", ".join(found for each in options.after for found in find_names(each))
            yield ShownOption(f"after={names}", gettext("A call waits for the success of each."))
        if options.timeout:
            text = gettext("A call fails after that many seconds.")
            yield ShownOption(f"timeout={options.timeout:g}", text)
        if options.previous_names:
            text = gettext("Those names' calls count as its own.")
            yield ShownOption(f"previous_names={', '.join(options.previous_names)}", text)


def _is_failing(report: ReceiverSummary) -> bool:
    return any(report.counts[state] for state in _FAILING_STATES)


def _rank_urgency(card: ReceiverCard) -> tuple[bool, ...]:
    """Sort the receivers that are down first, and those that are not connected last."""
    return (
        not card.outage,
        not card.warnings,
        not card.failing_url,
        not card.report.paused,
        not card.report.connections,
    )


def _group_connections(report: ReceiverSummary) -> list[ConnectionGroup]:
    signals_by_filters: dict[tuple[str, ...], list[str]] = {}
    for signal, filters in report.connections:
        written = tuple(f"{name}={_format_option(value)}" for name, value in filters.items())
        signals_by_filters.setdefault(written, []).append(signal)
    return [
        ConnectionGroup(signals, list(filters)) for filters, signals in signals_by_filters.items()
    ]


def _format_option(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
