"""Run by: python manage.py test example_project"""

from io import StringIO

from django.core.management import call_command
from django.test import TestCase

from cs_webhooks.testing import advance, deliver, fake_stack


class MirrorTests(TestCase):
    def setUp(self):
        self.stack = self.enterContext(fake_stack(environments=["production", "staging"]))

    def test_a_published_entry_is_on_the_page(self):
        self.stack.lag()
        self.stack.publish("tart", title="Lemon tart")
        self.stack.publish("soup", title="Pea soup", webhook=False)
        self.stack.catch_up()
        self.assertContains(self.client.get("/"), "Lemon tart")
        call_command("cs_webhooks_reconcile", "--grace=0", verbosity=0, stdout=StringIO())
        self.assertContains(self.client.get("/"), "Pea soup")

    def test_an_unpublish_removes_only_its_own_environment(self):
        self.stack.publish("tart", environment="staging", title="On staging")
        self.stack.publish("tart", environment="production", title="In production")
        self.stack.unpublish("tart", environment="production")
        page = self.client.get("/")
        self.assertContains(page, "On staging")
        self.assertNotContains(page, "In production")

    def test_a_delete_removes_every_copy(self):
        self.stack.publish("tart", environment="staging", locale="fr-fr", title="Tarte")
        self.stack.publish("tart", locale="de-de", title="Torte")
        # But only a delete in the master locale does.
        self.stack.delete("tart", locale="de-de")
        self.assertContains(self.client.get("/"), "Tarte")
        self.assertNotContains(self.client.get("/"), "Torte")
        self.stack.delete("tart")
        self.assertContains(self.client.get("/"), "Nothing is published")

    def test_the_cdn_purge_succeeds_on_its_retry(self):
        self.stack.publish("home", content_type="landing_page", webhook=False)
        delivery = deliver(self.stack.dropped.pop(), raise_errors=False)
        assert delivery.status == "retrying"
        advance(20)
        delivery.refresh_from_db()
        assert delivery.status == "succeeded"

    def test_a_release_causes_one_rebuild(self):
        self.stack.publish("a", webhook=False)
        self.stack.publish("b", webhook=False)
        with self.assertLogs("example_project.mirror.receivers", "INFO") as logs:
            deliver("entry_published", uid="a", release_uid="spring")
            deliver("entry_published", uid="b", release_uid="spring", settle_bursts=True)
        assert [record.args for record in logs.records] == [(2,)]
