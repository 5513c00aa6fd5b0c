"""Step 2: proved bounds on how far a prefilter can stretch a change."""
