"""The paper's convex problem: objective, solver, certificate, polishing and path."""
