"""The warnings of the paper's estimators, and the evidence for them."""
