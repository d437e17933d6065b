"""From recorded steps to a model and its errors."""
