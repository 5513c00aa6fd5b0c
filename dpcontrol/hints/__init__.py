"""Float searches that suggest a level or a storage matrix. Nothing here is trusted."""
