"""Private: what a site answers. Its rows and functions never leave it."""
