"""From a stored row to its receivers. Read turns.py first: it names the steps."""
