"""The HJB equation term by term, its Hamiltonian, and the mirror step."""
