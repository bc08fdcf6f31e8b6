from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from ...common.text import printable
from ...operations import erase
from ...operations.records import Actor
from ..base import WebhooksCommand
from ..confirmation import add_confirmation_options, confirm
from ..progress_bar import ProgressBar
from ..running import run_stored


class Command(WebhooksCommand):
    help = "Deletes every delivery, body, title and traceback that is about these uids."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("uids", nargs="+", metavar="UID", help="Of an entry or asset.")
        add_confirmation_options(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        uids = list(dict.fromkeys(uid.strip() for uid in options["uids"]))
        if not all(uids):
            raise CommandError("A uid cannot be empty.")
        ids_by_uid = erase.find_each(uids)
        for uid, ids in ids_by_uid.items():
            self.stdout.write(printable(f"{uid}: {len(ids) or 'nothing'} in the log"))
        self.stdout.write(str(erase.CANNOT_FIND))
        count = len(set().union(*ids_by_uid.values()))
        if options["dry_run"]:
            self.stdout.write(f"Would erase: {count}")
        elif not count:
            # The deliveries may have been pruned. Without a record, a refill would store the
            # content again. Nothing is deleted here, so nothing is asked.
            erase.erase(uids, Actor.at_the_shell())
            self.stdout.write("Nothing was erased.")
            self.stderr.write("The uids are recorded, so that a refill leaves them out.", str)
        elif confirm(f"Deliveries: {count}. Erase them for good?", options):
            done = erase.erase(uids, Actor.at_the_shell())
            self.stdout.write(f"Erased: {done.count}")
            run_stored(done.freed, ProgressBar(self.stderr, options["verbosity"]), self.stderr)
        else:
            self.stdout.write("Nothing was erased.")
