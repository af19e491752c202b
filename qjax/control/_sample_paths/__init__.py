"""Sample paths: simulating them, and estimating and optimizing from what they show."""
