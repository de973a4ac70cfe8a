"""Private: whole runs, their engines, checkpoints and folders."""
