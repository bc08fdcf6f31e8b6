import logging
import os

import pytest

from . import steps
from .scenario import (
    ASSET_DELETED,
    CRASH,
    DELETED,
    FAIL,
    LEASE_SECONDS,
    PRUNE_INTERVAL_SECONDS,
    RETENTION_SECONDS,
    Webhook,
)
from .stories import (
    Author,
    describe_story,
    find_failure,
    list_seeds,
    play_step,
    play_story,
    play_to_the_end,
    shorten_story,
    start_system,
)

STEPS_IN_A_STORY = 85

#: Short stories that once failed, and that few seeds come across.
KNOWN_STORIES = {
    "a success is logged once, though two later tries crash": [
        steps.Send(Webhook(1, script={"render": [CRASH, CRASH]})),
    ],
    "the call that began an outage is its first probe, though its run went on": [
        steps.Send(Webhook(1, DELETED, "a", script={"index": [FAIL]}), runs_at_once=True),
        steps.Discard(1),
        steps.Send(Webhook(2, DELETED, "b", script={"index": [FAIL]}), runs_at_once=True),
        steps.Work(5),
    ],
    "max_wait does not shorten the wait for a retry": [
        steps.Send(Webhook(2, script={"preview": [FAIL], "notify": [FAIL]}), runs_at_once=True),
        steps.Work(30),
        steps.RunAgain(2, receiver="notify"),
    ],
}

pytestmark = [pytest.mark.heavy, pytest.mark.model]


@pytest.fixture(autouse=True)
def _project(transactional_db, configure, caplog):
    configure(
        RUNNER="worker",
        LEASE_SECONDS=LEASE_SECONDS,
        SCHEDULE={"prune": PRUNE_INTERVAL_SECONDS},
        RETENTION_DAYS=RETENTION_SECONDS / 86400,
    )
    # The receivers' tracebacks would bury the story.
    caplog.set_level(logging.CRITICAL, "cs_webhooks")


@pytest.mark.parametrize("title", KNOWN_STORIES)
def test_a_known_story_keeps_every_promise(title):
    play_story(KNOWN_STORIES[title])


def test_a_receiver_that_is_resumed_during_an_outage_has_its_probe():
    webhook = Webhook(1, ASSET_DELETED, script={"sitemap": [FAIL]})
    play_story([steps.Send(webhook, runs_at_once=True), steps.Work(10), steps.Pause("sitemap")])


@pytest.mark.parametrize("seed", list_seeds())
def test_a_random_story_keeps_every_promise(seed):
    story = []
    try:
        with start_system() as system:
            for step in Author(seed).write_steps(system, STEPS_IN_A_STORY):
                story.append(step)
                play_step(system, step)
            play_to_the_end(system)
    except Exception as error:
        if os.environ.get("TEST_MODEL_SHRINK"):
            story = shorten_story(story, find_failure)
            error.add_note(describe_story(f"In short: {find_failure(story)}", story))
        else:
            error.add_note(describe_story("The story:", story))
        raise
