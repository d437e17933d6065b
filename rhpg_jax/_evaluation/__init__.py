"""Judge a gain or a controller against the true model."""
