"""Algebra on continuous-time Markov chains, which knows nothing of what their states mean.

A large chain is a `graph.Graph` of transitions and an array of their rates. Three methods find its
stationary distribution and solve its Poisson equations:

- `censored_lu` eliminates it by sparse LU, in an order such as `dissection` gives.
- `reduction` eliminates a narrow one without subtraction.
- `krylov` iterates on a wide one, with the `sweeps` of Gauss and Seidel.

`factors` makes each of them callable under a trace, and `implicit` adds derivatives of any order in
both modes. `transient` gives means at finite times.

A small chain is a dense matrix, concrete or traced. `gth` solves it, `reachability` says which
states lead to which, and `phase_type` describes the time until it is absorbed.
"""
