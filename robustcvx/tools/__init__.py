"""Tools for people who study criteria and solvers."""
