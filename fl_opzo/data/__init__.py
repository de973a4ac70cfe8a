"""Private: files to tables, summaries to one schema, and a table to arrays."""
