"""Ways to find an approximate design. None of them is trusted: the certificate judges each answer."""
