"""The modes that measured inputs excite. Start at `modes`.

`identify` chooses the modes of a `simulation`, from the start and the candidates of
`subspace`, against the thresholds of `noise`.
"""
