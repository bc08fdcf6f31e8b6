"""Run by: python manage.py test example_project"""

from io import StringIO
from unittest.mock import patch

from django.core.management import call_command
from django.test import TestCase

from cs_webhooks.testing import advance, deliver, fake_stack

from . import services


class MirrorTests(TestCase):
    def setUp(self):
        self.stack = self.enterContext(fake_stack(environments=["production", "staging"]))
        self.purge = self.enterContext(patch.object(services, "purge", return_value=200))
        self.index = self.enterContext(patch.object(services, "replace_documents"))

    def visit(self, path):
        # Calls wait for their receiver's rate limit, and for their batch.
        advance(60)
        return self.client.get(path)

    def test_a_published_entry_is_on_the_page(self):
        self.stack.lag()
        self.stack.publish("tart", title="Lemon tart")
        self.stack.publish("soup", title="Pea soup", webhook=False)
        self.stack.publish("draft", title="On staging", environment="staging")
        self.stack.catch_up()
        self.assertContains(self.visit("/"), "Lemon tart")
        call_command("cs_webhooks_reconcile", "--grace=0", verbosity=0, stdout=StringIO())
        self.assertContains(self.visit("/"), "Pea soup")
        self.assertNotContains(self.visit("/"), "On staging")

    def test_a_locale_shows_its_translation_or_else_the_master(self):
        self.stack.publish("tart", title="Lemon tart")
        self.stack.publish("tart", title="Tarte", locale="fr-fr")
        self.assertContains(self.visit("/?locale=fr-fr"), "Tarte")
        self.stack.unpublish("tart", locale="fr-fr")
        self.assertContains(self.visit("/?locale=fr-fr"), "Lemon tart")
        self.stack.delete("tart")
        self.assertContains(self.visit("/?locale=fr-fr"), "Nothing is published")

    def test_a_page_shows_its_author_as_published_now(self):
        self.stack.publish("ada", title="Ada Byron", content_type="author")
        self.stack.publish("tart", fields={"url": "/tart", "author": [{"uid": "ada"}]})
        self.stack.publish("ada", title="Ada Lovelace")
        page = self.visit("/en-us/tart")
        self.assertContains(page, "By Ada Lovelace")
        assert page["Cache-Tag"] == "ada"

    def test_a_move_purges_both_paths_once_the_cdn_takes_it(self):
        self.stack.publish("tart", locale="fr-fr", fields={"url": "/old"})
        advance(60)
        self.purge.side_effect = [429, 200]
        self.stack.publish("tart", locale="fr-fr", fields={"url": "/new"})
        advance(60)
        assert self.purge.call_count == 3
        self.purge.assert_called_with(paths=["/fr-fr/new", "/fr-fr/old"], tags=["tart"])

    def test_a_release_causes_one_rebuild_and_one_request_to_the_index(self):
        with self.assertLogs("example_project.mirror.receivers", "INFO") as logs:
            for uid in ("a", "b"):
                self.stack.publish(uid, content_type="product", webhook=False)
                deliver("entry_published", uid=uid, content_type="product", release_uid="spring")
            advance(60)
        assert [record.args for record in logs.records] == [(2,)]
        assert [list(call.args[0]) for call in self.index.call_args_list] == [["a", "b"]]
