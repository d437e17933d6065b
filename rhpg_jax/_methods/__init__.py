"""Methods: what turns the cost queries of one stage into a gain."""
