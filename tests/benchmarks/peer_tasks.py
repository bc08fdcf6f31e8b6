from django_tasks import task


@task
def receive(payload):
    """As little as our own receiver does."""
