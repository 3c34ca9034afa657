"""Where a mode might be. Nothing here decides.

first_guess          sparse DMD, as the start of the search
candidates           further exponentials in a residual
bands                driven modes in a residual
peaks                what is weak in each feature, but coherent over many
short_runs           the modes of runs that are too short for a spectrum
cycle, plain         the mean cycle and plain DMD, as rivals of the search
"""
