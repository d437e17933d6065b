"""How far the status OK can be trusted."""
