from django.db import models


class Row(models.Model):
    event = models.CharField(max_length=50)
    received_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        abstract = True

    def __str__(self):
        return self.event


class TextRow(Row):
    body = models.TextField()


class RawRow(Row):
    body = models.BinaryField()


class JsonRow(Row):
    payload = models.JSONField()
