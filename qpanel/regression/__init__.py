"""One weighted least-squares fit, and what is built on it."""
