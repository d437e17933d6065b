"""Plant and result files."""
