"""Step 3: exact sums and prefilters, and a bound on the rounding that is left."""
