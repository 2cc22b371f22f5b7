"""From pilot data to a study plan: fits, power, budgets and simulation."""
