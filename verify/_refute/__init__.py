"""The search for a counterexample to a conjecture, by gradient ascent on its violation."""
