"""Small linear algebra, regression and random numbers."""
