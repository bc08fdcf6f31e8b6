"""The event loop on which async receivers run."""


class CouldNotStart(Exception):
    """An async receiver's body never began, because the process is shutting down."""
