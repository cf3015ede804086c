"""Remove dirt, scratches, hair, logos, lost blocks and objects from film and video."""
