"""What the steps hand to each other: a summary of the record, and modes on it."""
