"""Turn the search's estimates into modes in the user's features. Start at `fields`."""
