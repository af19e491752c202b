"""Computations over the lattice of population vectors, which the exact algorithms are built from.

A population vector gives the number of customers in each chain. Every exact algorithm passes
through all the vectors from the empty network to the full one, and so its cost grows with the
product of (population + 1) over the chains.
"""
