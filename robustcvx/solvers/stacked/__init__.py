"""Solvers for many small problems at once. Each step is one NumPy call over the whole stack.

All take G of shape (problems, rows, unknowns) with orthogonal columns, and b of shape (problems,
rows) of about unit size. They return x, a dual point z and the count of steps. A problem that they
cannot finish comes back as it stands, for the certificate to reject.
"""
