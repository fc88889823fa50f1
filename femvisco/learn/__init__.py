"""Learning laws from data or from cells: strain histories, networks, training, validation and Prony fits."""
