"""Algebra on continuous-time Markov chains, which knows nothing of what their states mean.

A large chain is a `graph.Graph` of transitions and an array of their rates. Two solvers take that
pair. Each has the stationary `distribution`, and a method `poisson` that gives potentials:

- `censored_lu.CensoredLU` takes concrete rates, and works in SciPy.
- `implicit.ImplicitSolver` takes traced rates, and has derivatives of any order in both modes.

A small chain is a dense matrix, concrete or traced. `gth` solves it, `reachability` says which
states lead to which, and `phase_type` describes the time until it is absorbed.
"""
