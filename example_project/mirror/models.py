from django.db import models


class Item(models.Model):
    """A published entry or asset, as one locale shows it."""

    uid = models.CharField(max_length=100)
    locale = models.CharField(max_length=35)
    # An asset has no content type and no path.
    content_type = models.CharField(max_length=200, blank=True)
    path = models.CharField(max_length=500, blank=True, db_index=True)
    data = models.JSONField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["uid", "locale"], name="one_per_locale")]

    def __str__(self) -> str:
        return str(self.data.get("title") or self.uid)

    def list_uids(self, field: str) -> list[str]:
        value = self.data.get(field) or []
        references = value if isinstance(value, list) else [value]
        # An old content type has plain uids where a newer one has dicts.
        return [each if isinstance(each, str) else each["uid"] for each in references]

    def follow(self, field: str) -> list["Item"]:
        """Return the published items that a reference or file field names."""
        uids = self.list_uids(field)
        items = Item.objects.filter(uid__in=uids, locale=self.locale)
        return sorted(items, key=lambda item: uids.index(item.uid))
