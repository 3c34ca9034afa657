"""Which modes a record has. Start at `selection`.

A mode must pay its penalty in the likelihood, and then pass the tests.

    the search    attempts, search, rounds, moves, noiseless, estimates
    its routes    forced (with inputs), tapped (after silence)
    the level     level
    its tests     echoes, slow_features, rounding, budget
    its rivals    rivals, coherent
"""
