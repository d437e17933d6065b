"""How users' functions and our own are traced and compiled, under whatever JAX settings the caller has."""

import time

IMPORTED_AT = time.time()  # nearly every module imports this package; see `program_key.source_is_as_imported`
