"""The `rhpg-jax` command."""
