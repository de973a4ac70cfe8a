"""Private: parsing and printing."""
