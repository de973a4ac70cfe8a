"""Private: what a client can evaluate."""
