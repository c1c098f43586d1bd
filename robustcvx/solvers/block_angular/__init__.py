"""Recursive Huber estimation for block-angular models (Chang and Guo, 2005, section 5)."""
