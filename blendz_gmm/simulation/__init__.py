"""Mock surveys."""
