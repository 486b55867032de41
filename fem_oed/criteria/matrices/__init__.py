"""Block matrices over readings, their triangular factors, and elimination on them."""
