"""How users' functions and our own are traced and compiled, under whatever JAX settings the caller has."""
