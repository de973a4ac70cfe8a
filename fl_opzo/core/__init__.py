"""Private: the mathematics, from the estimator and PS to penalties and schedules."""
