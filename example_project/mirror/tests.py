"""Run by: python manage.py test example_project"""

from django.test import TestCase

from cs_webhooks.testing import deliver


class MirrorTests(TestCase):
    def test_a_published_entry_is_on_the_page(self):
        deliver("entry_published", title="Lemon tart")
        self.assertContains(self.client.get("/"), "Lemon tart")

    def test_an_unpublish_removes_only_its_own_environment(self):
        deliver("entry_published", environment="staging", title="On staging")
        deliver("entry_published", environment="production", title="In production")
        deliver("entry_unpublished", environment="production")
        page = self.client.get("/")
        self.assertContains(page, "On staging")
        self.assertNotContains(page, "In production")

    def test_a_delete_removes_every_copy(self):
        deliver("entry_published", environment="staging", locale="fr-fr")
        deliver("entry_deleted")
        self.assertContains(self.client.get("/"), "Nothing is published")

    def test_the_cdn_purge_succeeds_on_its_retry(self):
        delivery = deliver("entry_published", content_type="landing_page", raise_errors=False)
        assert delivery.status == "retrying"
        delivery.retry()
        assert delivery.status == "succeeded"

    def test_a_release_causes_one_rebuild(self):
        with self.assertLogs("example_project.mirror.receivers", "INFO") as logs:
            deliver("entry_published", uid="a", release_uid="spring")
            deliver("entry_published", uid="b", release_uid="spring", settle_bursts=True)
        assert [record.args for record in logs.records] == [(2,)]
