"""Files of the kind "network": product-form queueing networks."""
