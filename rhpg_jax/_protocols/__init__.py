"""All that methods, problems and the solver know of each other."""
