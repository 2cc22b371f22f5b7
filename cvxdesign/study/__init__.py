"""A study as it will be run: its precision, its power, its whole subjects and the cautions on it."""
