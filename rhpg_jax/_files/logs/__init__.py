"""From a logged file to a `Log`. Start with `load.py`."""
