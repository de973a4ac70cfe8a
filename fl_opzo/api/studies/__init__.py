"""Behind `Study`: its folder, and the run that its told values drive."""
