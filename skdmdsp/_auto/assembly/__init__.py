"""From the eigenvalues that were found to modes in the user's features."""
