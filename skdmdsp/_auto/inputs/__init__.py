"""Identify the modes that inputs excite, by the error of their simulated output."""
