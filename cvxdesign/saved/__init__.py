"""Results, plans and allocations as files, and the check of their proofs."""
