"""Each receiver's queue: whether the receiver takes a call now, and which call is next."""
