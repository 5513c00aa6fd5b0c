"""Who is present when, for participants who enter and leave at public times."""
