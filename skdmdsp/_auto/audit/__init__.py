"""Check a fitted model against its record, by tests that share no code with the search.

The search's own scan misses what it misses. `echoes` removes modes that the exact
likelihood does not need. What `residual_faults` finds is mended by one more search.
What `spectra` and `report` find is told to the user.
"""
