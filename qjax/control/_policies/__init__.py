"""The best rates: policy iteration, its search for the best action, and gradient descent."""
