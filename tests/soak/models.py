from django.db import models


class Effect(models.Model):
    """What an atomic receiver writes. Nothing is unique, so that a second write would show."""

    receiver = models.CharField(max_length=20)
    uid = models.CharField(max_length=20)
    step = models.IntegerField()

    def __str__(self):
        return f"{self.receiver} {self.uid}/{self.step}"


class Start(models.Model):
    """When the app started a call of the receiver that has a rate."""

    at = models.DateTimeField()

    def __str__(self):
        return str(self.at)
