"""Check a finished model against its record, and warn. Start at `checks`."""
