"""A user's tests of every kind, which test_advance.py runs with pytest and with Django's runner.

Each test checks that no earlier test has left the clock ahead, and then puts it ahead itself.
"""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import sync_to_async
from django.db import connection
from django.test import TestCase, TransactionTestCase
from django.utils import timezone

from cs_webhooks.testing import advance

HOUR_SECONDS = 3600
REAL_NOW = timezone.now


def count_hours_ahead():
    return round((timezone.now().timestamp() - time.time()) / HOUR_SECONDS)


def check_and_advance(hours_ahead=0):
    assert count_hours_ahead() == hours_ahead
    assert hours_ahead or timezone.now is REAL_NOW
    advance(HOUR_SECONDS)
    advance(HOUR_SECONDS)
    assert count_hours_ahead() == hours_ahead + 2


class ClassDataTests(TestCase):
    @classmethod
    def setUpTestData(cls):
        check_and_advance()

    def test_first(self):
        check_and_advance(hours_ahead=2)

    def test_second(self):
        check_and_advance(hours_ahead=2)


class RolledBackTests(TestCase):
    async def test_async(self):
        await sync_to_async(check_and_advance)()

    def test_first(self):
        check_and_advance()

    def test_second(self):
        check_and_advance()


class FlushedTests(TransactionTestCase):
    def test_another_thread(self):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(check_and_advance).result()
            thread.submit(lambda: connection.close()).result()

    def test_first(self):
        check_and_advance()

    def test_second(self):
        check_and_advance()


@pytest.fixture
def advancing_fixture(db):
    check_and_advance()
    yield
    advance(HOUR_SECONDS)


@pytest.mark.parametrize("repeat", [1, 2])
def test_with_a_fixture_that_advances(advancing_fixture, repeat):
    check_and_advance(hours_ahead=2)


@pytest.mark.parametrize("repeat", [1, 2])
def test_with_db(db, repeat):
    check_and_advance()


@pytest.mark.parametrize("repeat", [1, 2])
def test_with_transactional_db(transactional_db, repeat):
    check_and_advance()


@pytest.mark.parametrize("repeat", [1, 2])
def test_without_a_database(repeat):
    assert timezone.now is REAL_NOW
