"""What the log knows about an entry, a release or a delivery. The admin puts it into words."""
