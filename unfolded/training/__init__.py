"""Learning tables with Lightning. Only `fit` and the modules below it load Lightning."""
