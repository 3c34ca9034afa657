"""Lower the loss of a chosen model, by other supports or other eigenvalues."""
