import logging
import os
from random import Random

import pytest
from django.core.management import call_command

from .combinations.cast import Receiver, choose_receivers
from .combinations.site import start_site
from .combinations.steps import Author, Send, Work, play_step, play_to_the_end
from .scenario import CHANGES, CRASH, LEASE_SECONDS, POSTPONE, Webhook
from .stories import describe_story, list_seeds, shorten_story

STEPS_IN_A_STORY = 60

pytestmark = [pytest.mark.heavy, pytest.mark.model]


@pytest.fixture(autouse=True)
def _project(transactional_db, configure, caplog):
    configure(RUNNER="worker", LEASE_SECONDS=LEASE_SECONDS, SCHEDULE={})
    # The receivers' tracebacks would bury the story.
    caplog.set_level(logging.CRITICAL, "cs_webhooks")


@pytest.mark.parametrize("seed", list_seeds())
def test_random_options_keep_every_promise(seed):
    def play_story(story):
        with start_site(choose_receivers(Random(seed))) as site:
            for step in story:
                play_step(site, step)
            play_to_the_end(site)

    def find_failure(story):
        call_command("flush", interactive=False, verbosity=0)
        try:
            play_story(story)
        except Exception as error:
            return error
        return None

    random = Random(seed)
    receivers = choose_receivers(random)
    story = Author(random, receivers).write_steps(STEPS_IN_A_STORY)
    try:
        play_story(story)
    except Exception as error:
        title = "The story:"
        if os.environ.get("TEST_MODEL_SHRINK"):
            story = shorten_story(story, find_failure)
            title = f"In short: {find_failure(story)}"
        error.add_note(describe_story("Receivers:", [r.describe() for r in receivers.values()]))
        error.add_note(describe_story(title, story))
        raise


def test_a_takeover_leaves_no_due_call_behind_a_delivery_that_has_yet_to_be_planned():
    receivers = {
        "first": Receiver("first", CHANGES, {"retry_delays": [10], "latest_only": True}),
        "second": Receiver("second", CHANGES, {"retry_delays": [10]}),
    }
    with start_site(receivers) as site:
        play_step(site, Send(Webhook(1, script={"first": [POSTPONE], "second": [CRASH]})))
        play_step(site, Work())
        play_step(site, Send(Webhook(2)))
        play_step(site, Work(LEASE_SECONDS))
        assert not site.has_unfinished_work()
