"""Private: the server's outer loops, one a file."""
