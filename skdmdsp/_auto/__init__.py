"""The wing of AutoSparseDMD: which modes are really in a record. Start at `steps`.

A fit runs these in turn:

    screen/      accuses values, and decides which are faults
    propose/     says where a mode might be
    select/      decides which modes there are; nothing else adds or drops one
    assemble     gives them unit norm, their contributions and their order
    filter/      learns the Kalman filter that continues the model
    report/      checks the model against the record, and only warns

They rest on these, each of which imports only from those before it:

    noise/       the models of noise
    likelihood/  exponentials in such noise, and how their parameters are fitted
    plant/       the response to measured inputs
    modes/       the kinds of mode, their trajectory and their fields

After a fit, `impute/` fills gaps with the help of the filter.
"""
