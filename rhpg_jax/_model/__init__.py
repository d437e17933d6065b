"""What needs the matrices: their checks, and the Riccati reference."""
