"""Random problems with exact optima, and how runs on them end. `experiments.results.promise` is the command."""
