"""Building blocks that know nothing of control: argument checks, pytrees, counts, progress and safe writes."""
