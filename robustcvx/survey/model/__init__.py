"""A network as equations: its data, start values, datum and linearisation."""
