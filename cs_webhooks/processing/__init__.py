"""From a stored row to its receivers' recorded outcomes. docs/processing.md has the rules."""
