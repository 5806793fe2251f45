"""Sparse matrices, their colourings, and their factorisations without pivoting."""
