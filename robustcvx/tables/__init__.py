"""Tables and formulas: files in, problems out."""
