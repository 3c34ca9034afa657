"""When each row was taken. Start at `timeline`, which gives a `Sampling`.

`stamps` reads the `clock` of a run, by the `calendars` that it may keep to. `ending`
continues it.
"""
