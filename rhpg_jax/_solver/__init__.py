"""The one outer loop over stages, and how its runs are laid over devices."""
