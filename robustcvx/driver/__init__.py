"""Run solvers on all rows of a problem until an answer is certified."""
