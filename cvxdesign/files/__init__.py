"""Study files, saved results and data tables."""
