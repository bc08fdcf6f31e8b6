"""Finding the work that is due, and giving it to threads."""
