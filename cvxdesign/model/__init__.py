"""What a study measures: curves, covariances, and their reduction to weighted blocks."""
