"""Design questions: the throughput region, revenue, and the capacity that a target needs."""
