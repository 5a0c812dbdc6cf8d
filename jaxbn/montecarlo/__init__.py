"""Statistics that know nothing of names or networks: draws, weights and their gradients."""
