"""From the bytes of a file to its named variables: one module for each format."""
