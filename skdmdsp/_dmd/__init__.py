"""Dynamic mode decomposition: reduction, rank, spectrum and modes in time."""
