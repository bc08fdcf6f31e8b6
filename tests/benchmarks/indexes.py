"""Which of this app's indexes PostgreSQL never read, in any database of this run."""

from collections import Counter

_scans = Counter()
_SCANS = (
    "SELECT indexrelname, indisunique, idx_scan FROM pg_stat_user_indexes "
    "JOIN pg_index USING (indexrelid) WHERE relname LIKE 'cs_webhooks_%' AND NOT indisprimary"
)


def count_scans(database):
    for name, unique, scans in database.execute(_SCANS):
        _scans[name, unique] += scans


def report_unused():
    print("\n== Indexes that no query of these parts read")
    for name, unique in sorted(index for index, scans in _scans.items() if not scans):
        print(f"  {name}{' (it holds a constraint)' * unique}")
