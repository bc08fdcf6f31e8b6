import logging
import os

import pytest

from .scenario import LEASE_SECONDS
from .stories import Author, find_failure, play_step, play_to_the_end, shorten_story, start_system

SEEDS = range(int(os.environ.get("TEST_MODEL_SEEDS", "10")))
STEPS_IN_A_STORY = 70

pytestmark = pytest.mark.heavy


@pytest.fixture(autouse=True)
def _project(transactional_db, configure, caplog):
    configure(RUNNER="worker", LEASE_SECONDS=LEASE_SECONDS)
    # The receivers' tracebacks would bury the story.
    caplog.set_level(logging.CRITICAL, "cs_webhooks")


def describe_story(title, story):
    return "\n    ".join([title, *(f"{step}," for step in story)])


@pytest.mark.parametrize("seed", SEEDS)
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
            story = shorten_story(story)
            error.add_note(describe_story(f"In short: {find_failure(story)}", story))
        else:
            error.add_note(describe_story("The story:", story))
        raise
