"""What users get back: a Run, a Fit or a Comparison."""
