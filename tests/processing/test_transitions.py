"""The rules, with no database."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from cs_webhooks.models import CallState, Status
from cs_webhooks.processing.rules import transitions
from cs_webhooks.processing.rules.blockers import Blockers, apply_blockers
from cs_webhooks.processing.rules.summary import summarise
from cs_webhooks.processing.rules.transitions import CallSnapshot, TryResult

NOW = datetime(2026, 1, 1, tzinfo=UTC)
KEY = ["s:r"]
PAUSED = dict.fromkeys(KEY, CallState.PAUSED)


def at(seconds):
    return None if seconds is None else NOW + timedelta(seconds=seconds)


def call(state="queued", due=None, number=0, receiver="r", **more):
    return CallSnapshot(number, "s", receiver, NOW, state, due_at=at(due), **more)


@pytest.mark.parametrize(
    ("tries", "report", "expected"),
    [
        (1, TryResult("succeeded"), ("succeeded", 1, None)),
        (1, TryResult("gathered"), ("gathered", 1, None)),
        (1, TryResult("failed"), ("retrying", 1, 10)),
        (2, TryResult("failed"), ("retrying", 2, 100)),
        (3, TryResult("failed"), ("failed", 3, None)),
        (1, TryResult("failed", wait=7), ("retrying", 1, 7)),
        (1, TryResult("failed", wait=0), ("retrying", 1, 0)),
        (3, TryResult("failed", wait=7), ("failed", 3, None)),
        (1, TryResult("failed", final=True), ("failed", 1, None)),
        (1, TryResult("missing"), ("retrying", 1, 10)),
        (1, TryResult("crashed"), ("queued", 1, 0)),
        (3, TryResult("crashed"), ("failed", 3, None)),
        (3, TryResult("postponed", wait=5), ("postponed", 2, 5)),
        (3, TryResult("interrupted"), ("queued", 2, 0)),
    ],
)
def test_what_follows_a_try(tries, report, expected):
    after = transitions.conclude(call("running", tries=tries), report, NOW, [10, 100])
    assert (after.state, after.tries, after.due_at) == (*expected[:2], at(expected[2]))


@pytest.mark.parametrize(
    ("before", "obstacles", "state", "due"),
    [
        (call("waiting", 0), Blockers(), "queued", 0),
        (call("waiting", 9), Blockers(), "delayed", 9),
        (call("waiting", 9, outcome="failed"), Blockers(), "retrying", 9),
        (call("paused", 9, outcome="postponed"), Blockers(), "postponed", 9),
        (call(), Blockers(behind=KEY, gates=PAUSED), "waiting", 0),
        (call("retrying", 9, outcome="failed"), Blockers(gates=PAUSED), "paused", 0),
        (call("delayed", 9), Blockers(gates=PAUSED), "paused", 9),
        (call(), Blockers(elsewhere=KEY), "elsewhere", 0),
        (call("delayed", 9), Blockers(elsewhere=KEY), "delayed", 9),
        (call(), Blockers(behind_unplanned=KEY), "delayed", 0),
        (call("failed"), Blockers(behind=KEY), "failed", None),
    ],
)
def test_where_a_call_stands(before, obstacles, state, due):
    after = apply_blockers(before, obstacles, NOW)
    assert (after.state, after.due_at) == (state, at(due))
    assert apply_blockers(after, obstacles, NOW) == after


@pytest.mark.parametrize(
    ("calls", "status", "reason", "due"),
    [
        ([call("succeeded"), call("skipped")], "succeeded", "", None),
        ([call("failed"), call("retrying", 5)], "retrying", "receiver_failed", 5),
        (
            [call("failed", outcome="crashed"), call("discarded")],
            "failed",
            "receiver_crashed",
            None,
        ),
        ([call("waiting", 1), call("retrying", 5)], "retrying", "waiting", 5),
        ([call("waiting", 1), call("failed")], "pending", "waiting", None),
        ([call("paused", 1), call("delayed", 5)], "pending", "paused", 5),
        ([call("discarded"), call("succeeded")], "discarded", "", None),
        ([call("gathered"), call("succeeded")], "pending", "in_burst", None),
        ([call("skipped", outcome="superseded")], "skipped", "superseded", None),
        ([call("skipped", outcome="skipped")], "unhandled", "filtered_out", None),
    ],
)
def test_a_job_is_a_summary_of_its_calls(calls, status, reason, due):
    assert summarise(calls) == (status, reason, at(due))


@pytest.mark.parametrize(
    ("replay", "only", "expected"),
    [
        (False, None, {"a": "succeeded1", "b": "queued5", "gone": "queued2", "new": "queued0"}),
        (True, None, {"a": "queued0", "b": "queued0", "new": "queued0"}),
        (False, "new", {"a": "succeeded1", "b": "failed5", "gone": "discarded2", "new": "queued0"}),
        (False, "a", {"a": "succeeded1", "b": "failed5", "gone": "discarded2"}),
        (True, "a", {"a": "queued0", "b": "failed5", "gone": "discarded2"}),
    ],
)
def test_what_a_retry_and_a_replay_run(replay, only, expected):
    had = [("a", "succeeded", 1), ("b", "failed", 5), ("gone", "discarded", 2)]
    calls = [call(s, number=n, receiver=r, tries=t) for n, (r, s, t) in enumerate(had)]
    wanted = [call(receiver=name) for name in ("new", "a", "b")]
    after = transitions.run_again(calls, wanted, replay=replay, only=only)
    assert {each.receiver: f"{each.state}{each.tries}" for each in after} == expected
    assert len({each.number for each in after}) == len(after)


class OneLine(RuleBasedStateMachine):
    """One function's calls on one resource, under every outcome and all that an operator does."""

    DELAYS = (10, 20)

    def __init__(self):
        super().__init__()
        self.calls, self.now, self.paused, self.failures = [], NOW, False, []

    def arrange(self):
        blocked = False
        for index, each in enumerate(self.calls):
            obstacles = Blockers(behind=KEY * blocked, gates=PAUSED if self.paused else {})
            self.calls[index] = apply_blockers(each, obstacles, self.now)
            blocked |= not each.finished

    def run(self, report):
        self.arrange()
        if not (first := transitions.choose_next_call(self.calls)):
            return
        assert not self.paused
        assert all(each.finished for each in self.calls[: first.number])
        running = transitions.start(first, self.now)
        self.calls[first.number] = transitions.conclude(running, report, self.now, self.DELAYS)
        self.failures[first.number] += report.outcome in transitions.FAILURES

    @rule(delay=st.sampled_from([0, 15]))
    def arrive(self, delay):
        due = self.now + timedelta(seconds=delay)
        self.calls.append(replace(call(number=len(self.calls)), due_at=due))
        self.failures.append(0)

    @rule(outcome=st.sampled_from(["succeeded", *transitions.FAILURES, "postponed", "interrupted"]))
    def take_a_turn(self, outcome):
        self.run(TryResult(outcome, wait=5 if outcome == "postponed" else None))

    @rule(seconds=st.sampled_from([1, 10, 30]))
    def wait(self, seconds):
        self.now += timedelta(seconds=seconds)

    @rule()
    def pause_or_resume(self):
        self.paused = not self.paused

    @precondition(lambda self: self.calls)
    @rule(index=st.integers(0, 9), what=st.sampled_from(["retry", "discard", "supersede"]))
    def step_in(self, index, what):
        before = self.calls[index := index % len(self.calls)]
        retry = lambda each: transitions.run_again([each], [], replay=False)[0]  # noqa: E731
        self.calls[index] = (retry if what == "retry" else getattr(transitions, what))(before)
        assert before.state != "succeeded" or self.calls[index] == before

    @invariant()
    def only_failures_and_a_success_use_tries(self):
        for each, failures in zip(self.calls, self.failures, strict=True):
            assert each.tries == failures + (each.state == "succeeded")
            assert each.state != "failed" or failures > len(self.DELAYS)

    @invariant()
    def only_the_first_has_a_time_unless_it_is_paused(self):
        self.arrange()
        summaries = [summarise([each]) for each in self.calls]
        timed = [index for index, each in enumerate(summaries) if each.next_attempt_at]
        unfinished = [each.number for each in self.calls if not each.finished]
        assert timed == ([] if self.paused else unfinished[:1])
        assert {each.status for each in summaries} <= set(Status.values)
        assert {each.state for each in self.calls} <= set(CallState.values)

    def teardown(self):
        """Whatever has happened, a receiver that always fails still brings the line to an end."""
        self.paused = False
        for _ in range(3 * len(self.calls)):
            self.now += timedelta(seconds=30)
            self.run(TryResult("failed"))
        assert all(each.finished for each in self.calls)


TestOneLine = pytest.mark.heavy(OneLine.TestCase)
