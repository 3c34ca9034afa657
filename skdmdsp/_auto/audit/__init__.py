"""Check a fitted model against its record, and say what may be wrong."""
