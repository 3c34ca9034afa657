"""The wing of SparseDMD: the paper's method.

`decomposition` reduces the record, and `rivals` chooses among `contenders` the convex
problem that `solver/` solves at many γ. `selection` or `cross_validation` chooses one
point of that path, and `refinement/` may improve on it. `history` finds how to read the
modes' state from new rows, and `diagnosis/` warns of what is still wrong. `fitting`
runs these steps.
"""
