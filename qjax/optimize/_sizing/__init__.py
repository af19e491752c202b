"""The best design in whole numbers, and whether it is proven best.

A design gives a value to each count. No result is assumed to be monotone in a count, since more
servers or customers can make one worse (Liu and Nain, 1991). So a proof accounts for every design
within the ranges: each is solved, or is unstable, or is ruled out by a bound on the objective or
on a constraint that needs no solve.

- `space` says what the search needs to know of a problem. `of_file` and `of_function` provide it,
  for an `[optimize]` table and for a Python function. With real parameters too, trying a design
  is a descent in those.
- `search` lists the designs that no bound rules out, and tries them from the lowest bound up.
  `record` holds what it has tried. If the list is too long, `neighbours` first finds a good
  design, whose objective may shorten it.
- `verdict` says what has been shown.

For files, `intervals` gives the bounds.
"""
