"""Problems with a lasso on many unknowns, solved on a working set of columns."""
