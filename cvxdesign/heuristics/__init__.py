"""Other methods, to compare against the certified optimum."""
