"""What every family shares: errors, input checks, limits, pytrees, loops and the common result."""
