"""Decoders of lattices: from a received vector to a lattice point."""
