"""Dynamic mode decomposition: reduction, rank, operator and spectrum."""
