"""Whether a log supports a controller: its excitation, a test on held-out data, and the models it leaves open."""
