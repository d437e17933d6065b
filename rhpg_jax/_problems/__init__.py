"""Problems: what answers cost queries."""
