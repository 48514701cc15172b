"""A basis: eigenvalues and M-orthonormal vectors, whichever way they were made."""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array


@dataclass(frozen=True)
class Basis:
    """Mode q is Σ_i rotation[i, q] · vectors[i]. That sum is never stored: it would double the memory.

    Attributes:
        eigenvalues: As (modes,).
        vectors: As (vectors, owned nodes).
        rotation: As (vectors, modes).
    """

    eigenvalues: Array
    vectors: Array
    rotation: Array

    @classmethod
    def of(cls, eigenvalues: Array, vectors: Array) -> "Basis":
        return cls(eigenvalues, vectors, np.eye(eigenvalues.size))

    def field(self, coefficients: Array) -> Array:
        """The sum of the modes with these coefficients, or a row for each column of them."""
        return (self.rotation @ coefficients).T @ self.vectors
