"""What galerkin and td share: networks, jets, fitting and the Lightning module."""
