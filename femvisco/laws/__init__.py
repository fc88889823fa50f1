"""Constitutive laws, and the driver that integrates them at one material point."""
