"""Problems that are built around another problem."""
