"""What users get back: fits, runs, and the run folder that holds them."""
