"""Building blocks that know nothing of control: pytrees, noise, small linear algebra, statuses."""
