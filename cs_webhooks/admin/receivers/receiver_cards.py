"""One card for each receiver on the Receivers page."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from django.utils.translation import gettext

from ...models import CallState, Process
from ...operations import outages
from ...operations.outages import GateReport
from ...operations.receivers import ErrorGroup, ReceiverSummary, capped, reports
from ...receivers.description import describe_connected, describe_stored
from ...receivers.registry import SIGNALS, NoticeSignal
from ..shared.base import ModelAdmin, log_url
from ..shared.formatting import state_label, strip_module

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


@dataclass(frozen=True)
class ReceiverCard:
    report: ReceiverSummary
    gate: GateReport
    #: Sentences about a run of failures, or about keeping all threads busy.
    warnings: list[str]
    #: The values of its option `concurrency`, which can differ from one connection to another.
    concurrency_limits: list[int]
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


def build_cards(model_admin: ModelAdmin, processes: Sequence[Process]) -> list[ReceiverCard]:
    """Return the cards, with the receivers that need attention first."""
    gates = outages.read_reports(with_running_calls=True)
    limits = _find_concurrency_limits(processes)
    cards = []
    for report in reports():
        gate = gates.get(report.name, GateReport(report.name))
        cards.append(_build_card(model_admin, report, gate, sorted(limits[report.name])))
    return sorted(cards, key=_rank_urgency)


def _find_concurrency_limits(processes: Sequence[Process]) -> defaultdict[str, set[int]]:
    """Return each receiver's limits by its name, whether this process has it or another."""
    receivers = describe_connected()
    for process in processes:
        receivers += describe_stored(process.receivers)
    limits = defaultdict[str, set[int]](set)
    for receiver in receivers:
        for options in receiver.options:
            if options.concurrency:
                limits[receiver.name].add(options.concurrency)
    return limits


def _build_card(
    model_admin: ModelAdmin, report: ReceiverSummary, gate: GateReport, limits: list[int]
) -> ReceiverCard:
    def rows_url(**filters: str) -> str:
        return log_url(model_admin, receiver=report.name, **filters)

    signals = [SIGNALS.get(connection.signal) for connection in report.connections]
    return ReceiverCard(
        report=report,
        gate=gate,
        warnings=[finding.message for finding in outages.list_warnings({gate.name: gate})],
        concurrency_limits=limits,
        module=report.name.removesuffix(strip_module(report.name)),
        connections=_group_connections(report),
        makes_calls=any(not isinstance(signal, NoticeSignal) for signal in signals),
        counts=[
            StateCount(
                state, _label_count(state), capped(report.counts[state]), rows_url(state=state)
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


def _label_count(state: str) -> str:
    """Return the words that follow a number of calls, as in "3 Failed"."""
    if state == CallState.RECEIVER_DOWN:
        return gettext("Waiting for it to recover")
    return state_label(state)


def _is_failing(report: ReceiverSummary) -> bool:
    return any(report.counts[state] for state in _FAILING_STATES)


def _rank_urgency(card: ReceiverCard) -> tuple[bool, ...]:
    """Sort the receivers that are down first, and those that are not connected last."""
    return (
        not card.gate.down_since,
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
