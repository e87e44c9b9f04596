"""What a user reads: results, summaries, figures and files."""
