"""`Identify(order=...)`: LQG control of a plant whose state is not all measured. Start with `algorithm`."""
