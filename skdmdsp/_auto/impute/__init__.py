"""Fill the gaps of a record from all that was seen. Start at `tiles`.

`blend` weighs, on values that it holds out, the guesses of the filter's `smoother` and
the `guesses` that need no model.
"""
