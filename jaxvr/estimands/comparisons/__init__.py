"""Questions about several systems: their difference, how to estimate it best, and which system is best."""
