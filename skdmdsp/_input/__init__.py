"""From what users hold to checked blocks of numbers, and back to their labels."""
