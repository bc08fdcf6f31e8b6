from django.db import models


class PublishedEntry(models.Model):
    """An entry as it is live in one environment and locale."""

    uid = models.CharField(max_length=100)
    environment = models.CharField(max_length=100)
    locale = models.CharField(max_length=35)
    content_type = models.CharField(max_length=200)
    title = models.TextField()
    updated_at = models.DateTimeField(auto_now=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["uid", "environment", "locale"], name="one_per_place")
        ]

    def __str__(self) -> str:
        return self.title
