"""Files with `kind = "markov"`: a chain of the user's own."""
