"""Controllers as things to run."""
