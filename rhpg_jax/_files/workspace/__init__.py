"""Find the plant among a file's variables: which one is A, which Q, and whether time is discrete."""
