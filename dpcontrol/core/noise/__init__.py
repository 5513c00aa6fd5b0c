"""Step 4: noise that is added and rounded exactly."""
