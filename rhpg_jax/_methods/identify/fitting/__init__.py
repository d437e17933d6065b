"""From recorded steps to a fitted plant and cost, and their errors. Start with `data`."""
