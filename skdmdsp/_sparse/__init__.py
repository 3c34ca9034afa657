"""The amplitude problem: objective, solver, path, selection and refinement."""
