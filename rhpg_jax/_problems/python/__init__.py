"""Plants in plain Python and in Gymnasium."""
