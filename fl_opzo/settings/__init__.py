"""Private: every option, declared once for the command line, config files, Flower and Python."""
