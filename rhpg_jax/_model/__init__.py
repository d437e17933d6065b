"""What needs the matrices: their checks, the Riccati reference and the judge of a gain."""
