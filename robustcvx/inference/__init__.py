"""Standard errors, intervals and leverage of a finished fit."""
