"""Everything beyond the means: expectations, covariances, marginals and moments."""
