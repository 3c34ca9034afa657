"""From what users hold to blocks of numbers, and back. Start at `training_set`.

    labels        the names of rows and features, as plain values
    storage/      `Record`, through which all large data is read
    containers/   unwrap what users hold, and wrap results
    time/         from an index or `times` to a `Sampling`, and on to future stamps

Each of those imports only from the ones before it.
"""
