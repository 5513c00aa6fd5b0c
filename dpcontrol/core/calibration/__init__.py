"""Step 1: how much noise a budget needs for each unit of sensitivity."""
