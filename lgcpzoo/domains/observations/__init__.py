"""Where a model is evaluated: the nodes of a quadrature, with the data at each."""
