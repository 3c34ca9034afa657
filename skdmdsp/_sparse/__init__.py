"""The wing of SparseDMD: the paper's method.

`decomposition` poses the convex problem, which `solver/` solves at many γ. `selection`
or `cross_validation` chooses one point of that path, `refinement/` may improve on it,
and `diagnosis/` says what is wrong with the result. `fitting` runs these steps.
"""
