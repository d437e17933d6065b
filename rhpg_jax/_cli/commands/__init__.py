"""One module for each command, with its `run`. Only the command that was asked for is imported."""
