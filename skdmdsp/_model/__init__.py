"""The fitted model: its modes in features and in time, its scores and outputs."""
