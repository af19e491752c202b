"""The power-series algorithm, which `qjax.psa` offers for any process and `qjax.polling` builds on.

The stationary probabilities of a queueing process are power series in its load, and the balance
equations give their coefficients one after another. A result passes through these files in turn:

- `process`: the rates, as the user states them.
- `planning`, `state_grid`, `rate_blocks`: how many terms fit, the states that those terms involve,
  and the rates there.
- `recursion`: the coefficients. `partial_sums` adds their derivatives.
- `summation`: the sum at the load asked for, by `epsilon`, with `look_ahead` and `branch_cuts` to
  keep it from a false limit.
- `estimate`: the one entry, which ties those together.

References:
    Blanc and van der Mei (1996), Computation of derivatives by means of the power-series
    algorithm, INFORMS Journal on Computing 8. Numbered equations are theirs.
"""
