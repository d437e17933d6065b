"""Policy gradient on one gain that is held for the whole rollout. Start with `algorithm`."""
