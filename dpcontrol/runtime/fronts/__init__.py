"""What happens to each participant's readings before they are summed: one front for each query."""
