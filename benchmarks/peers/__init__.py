"""One adapter per library. Each runs in its own process, perhaps in its own environment."""
